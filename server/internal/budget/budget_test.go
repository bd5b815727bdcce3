package budget

import (
	"bytes"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"
	"time"
)

func newBudget(t *testing.T, pages int, dir string) *Budget {
	b, err := New(pages*pageSize, dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if lent, _ := b.Usage(); lent != 0 {
			t.Errorf("%d bytes are still lent", lent)
		}
		b.Close()
	})
	return b
}

func TestOnlyParkedLeasesAreSpilled(t *testing.T) {
	b := newBudget(t, 2, t.TempDir())
	working, stalled, waiter := b.Lease(), b.Lease(), b.Lease()
	kept, mem := working.Acquire(1), stalled.Acquire(1)
	copy(kept, "kept")
	copy(mem, "sent,unsent")
	stalled.Park([][]byte{[]byte("header,"), mem[5:11]})
	if waiter.TryAcquire(1) != nil {
		t.Fatal("a full budget lent more")
	}
	clear(waiter.Acquire(1))
	waiter.Release()
	if file, err := stalled.Resume(); file == nil || err != nil {
		t.Fatalf("got %v and %v, want a file", file, err)
	}
	if got, err := stalled.Reload(); string(got) != "header,unsent" || string(kept[:4]) != "kept" || err != nil {
		t.Errorf("got %q and %q, and %v", got, kept[:4], err)
	}
	stalled.Release()
	working.Release()
}

func TestBytesSurviveContention(t *testing.T) {
	b := newBudget(t, 8, t.TempDir())
	var wg sync.WaitGroup
	for id := range 12 {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(1, uint64(id)))
			lease, spool := b.Lease(), b.Spool()
			for round := range 12 {
				want := bytes.Repeat([]byte{byte(id), byte(round), 0}, 1+rng.IntN(pageSize))
				stall := func() { time.Sleep(time.Duration(rng.IntN(4)/3) * 2 * grace) }
				var got []byte
				var err error
				if round%2 == 0 {
					got = lease.Acquire(len(want))[:len(want)]
					copy(got, want)
					lease.Park([][]byte{got})
					stall()
					var file *File
					if file, err = lease.Resume(); file != nil {
						got, err = lease.Reload()
					}
				} else {
					for rest := want; len(rest) > 0 && err == nil; rest = rest[min(len(rest), 3001):] {
						err = spool.Append(rest[:min(len(rest), 3001)])
					}
					stall()
					if err == nil {
						got, err = spool.Bytes()
					}
				}
				if err != nil || !bytes.Equal(got, want) {
					t.Errorf("holder %d, round %d: its %d bytes changed (%v)", id, round, len(want), err)
				}
				lease.Release()
				spool.Reset()
			}
		})
	}
	wg.Wait()
	if _, spills := b.Usage(); spills == 0 {
		t.Error("nothing was spilled")
	}
}

func TestSpoolWithNowhereToGrow(t *testing.T) {
	spool := newBudget(t, 1, filepath.Join(t.TempDir(), "missing")).Spool()
	if err := spool.Append(make([]byte, 2*pageSize)); err == nil {
		t.Error("it took more than the budget, with no file")
	}
	spool.Reset()
	got := make([]byte, 3)
	if spool.Append([]byte("again")) != nil || spool.Load(got, 2) != nil || string(got) != "ain" {
		t.Errorf("after Reset, got %q", got)
	}
}

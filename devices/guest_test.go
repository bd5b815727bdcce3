package devices

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// launchCalls runs fn(tx, i) as call i of one batch, each on its own lane, and
// returns the first words of the replica's first two lines.
func launchCalls(t *testing.T, o EmulatorOptions, n int, fn func(tx hetm.Tx, call int)) (words [2]uint64, c hetm.Counters) {
	t.Helper()
	d, err := NewEmulator(o)
	if err != nil {
		t.Fatal(err)
	}
	kernel := &hetm.Kernel{Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
		fn(tx, int(binary.LittleEndian.Uint32(in)))
		return out, nil
	}}
	if err := d.Open(hetm.Config{Size: 1 << 16, Partitions: 1, Granule: 64, ShadowSize: 1 << 20, Kernels: []*hetm.Kernel{kernel}}); err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	b := &hetm.Batch{Quotas: []uint32{0}}
	for i := range n {
		b.Calls = append(b.Calls, hetm.Call{Offset: uint32(4 * i), Len: 4, Lane: uint16(i)})
		b.Input = binary.LittleEndian.AppendUint32(b.Input, uint32(i))
	}
	if _, err := d.Launch(b, false); err != nil {
		t.Fatal(err)
	}
	var lines [128]byte
	if err := d.Read(0, lines[:]); err != nil {
		t.Fatal(err)
	}
	return [2]uint64{binary.LittleEndian.Uint64(lines[:]), binary.LittleEndian.Uint64(lines[64:])}, d.Counters()
}

// Table 1 of the ReduxSTM paper. The later transaction makes its access before
// the earlier one commits.
func TestReduxAbortsOnlyWhereItsPaperDoes(t *testing.T) {
	accesses := map[string]func(tx hetm.Tx, v uint64){
		"R":   func(tx hetm.Tx, _ uint64) { tx.Store(64, tx.Load(0)) },
		"W":   func(tx hetm.Tx, v uint64) { tx.Store(0, v) },
		"Rdx": func(tx hetm.Tx, v uint64) { tx.Reduce(0, hetm.Add, int64(v)) },
	}
	for _, row := range []struct {
		first, second string
		aborts        uint64
		want          [2]uint64 // the word, and what a read saw
	}{
		{"R", "W", 0, [2]uint64{20, 0}},
		{"W", "R", 1, [2]uint64{10, 10}},
		{"W", "W", 0, [2]uint64{20, 0}},
		{"Rdx", "R", 1, [2]uint64{10, 10}},
		{"R", "Rdx", 0, [2]uint64{20, 0}},
		{"Rdx", "W", 0, [2]uint64{20, 0}},
		{"W", "Rdx", 0, [2]uint64{30, 0}},
		{"Rdx", "Rdx", 0, [2]uint64{30, 0}},
	} {
		t.Run(row.first+"-"+row.second, func(t *testing.T) {
			accessed := make(chan struct{})
			signal := sync.OnceFunc(func() { close(accessed) })
			got, c := launchCalls(t, EmulatorOptions{Guest: Redux, Threads: 2}, 2, func(tx hetm.Tx, call int) {
				if call == 0 {
					accesses[row.first](tx, 10)
					<-accessed
				} else {
					accesses[row.second](tx, 20)
					signal()
				}
			})
			if got != row.want || c.Conflicts != row.aborts {
				t.Errorf("words %v after %d aborts", got, c.Conflicts)
			}
		})
	}
}

func TestReduxCommitsInBatchOrder(t *testing.T) {
	want := uint64(0)
	for call := range uint64(500) {
		want = want*31 + call
	}
	got, _ := launchCalls(t, EmulatorOptions{Guest: Redux, Threads: 8}, 500, func(tx hetm.Tx, call int) {
		tx.Store(0, tx.Load(0)*31+uint64(call))
	})
	if got[0] != want {
		t.Errorf("got %d, want %d", got[0], want)
	}
}

func TestDeviceGuestsAreOpaque(t *testing.T) {
	for _, guest := range []Guest{PRSTM, Redux} {
		var torn atomic.Int64
		// On a busy machine the threads may run one after another, so the first two writers meet.
		var bothRead sync.WaitGroup
		var first [3]sync.Once
		bothRead.Add(2)
		got, c := launchCalls(t, EmulatorOptions{Guest: guest, Threads: 4}, 2000, func(tx hetm.Tx, call int) {
			n, block := tx.Load(0), make([]byte, 500)
			if call == 0 || call == 2 {
				first[call].Do(func() { bothRead.Done(); bothRead.Wait() })
			}
			if call%8 < 2 {
				runtime.Gosched()
			}
			if tx.Read(64, block); bytes.Count(block, []byte{byte(n)}) != len(block) {
				torn.Add(1)
			}
			if call%2 == 0 {
				tx.Store(0, n+1)
				tx.Write(64, bytes.Repeat([]byte{byte(n + 1)}, 500))
			}
		})
		if torn.Load() != 0 || c.Conflicts == 0 || byte(got[0]) != byte(got[1]) {
			t.Errorf("%s: %d torn reads, %d conflicts, words %v", guest, torn.Load(), c.Conflicts, got)
		}
	}
}

func TestDeviceGuestsReduceWithoutConflict(t *testing.T) {
	for _, guest := range []Guest{PRSTM, Redux} {
		got, c := launchCalls(t, EmulatorOptions{Guest: guest, Threads: 8}, 4000, func(tx hetm.Tx, call int) {
			tx.Reduce(0, hetm.Add, 1)
			runtime.Gosched()
			tx.Reduce(64, hetm.Max, int64(call))
		})
		if got != [2]uint64{4000, 3999} || c.Conflicts != 0 {
			t.Errorf("%s: words %v, %d conflicts", guest, got, c.Conflicts)
		}
	}
}

func TestPriorityTakesAClaimButNotALock(t *testing.T) {
	d, _ := NewEmulator(EmulatorOptions{Threads: 2})
	if err := d.Open(hetm.Config{Size: 4096, Partitions: 1, Granule: 64, ShadowSize: 4096}); err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	e := d.(*emulator)
	g, high, low := e.guest.(*prSTM), e.threads[0], e.threads[1]
	high.inKernel, low.inKernel = true, true
	high.Store(0, 1)
	low.Store(0, 2)
	claim := func(t *thread) bool { return g.claim(t, &g.state[t.id]) }
	harden := func(t *thread) bool { return g.harden(t, &g.state[t.id]) }
	release := func(t *thread) bool { g.release(t, &g.state[t.id], 0); return true }
	got := fmt.Sprint(claim(low), claim(high), harden(low), release(low), claim(low), release(high),
		claim(low), harden(low), claim(high))
	if want := "true true false true false true true true false"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestTheBusChargesAndCounts(t *testing.T) {
	start := time.Now()
	bus := Bus{Latency: 2 * time.Millisecond, Launch: 5 * time.Millisecond, Bandwidth: 17_600}
	_, c := launchCalls(t, EmulatorOptions{Bus: bus}, 1, func(hetm.Tx, int) {})
	// Three transfers of 176 bytes in all, and a launch. A wait is never short.
	if took := time.Since(start); c.BytesToDevice != 24 || c.BytesToHost != 152 || took < 20*time.Millisecond {
		t.Errorf("%+v in %v", c, took)
	}
}

// The clock does not move again while a commit writes back, so only its locks can warn a reader.
func TestPRSTMHeedsACommitThatBeganBeforeTheSnapshot(t *testing.T) {
	b := openEmulator(t, EmulatorOptions{Guest: PRSTM, Threads: 2}, 4096, 1, nil).(*emulator).board
	g, reader := b.guest.(*prSTM), b.threads[1]
	g.lockOf(0).Store(locked) // by thread 0
	g.clock.Add(1)
	g.begin(reader)
	defer func() {
		if p := recover(); p != doomed {
			t.Errorf("the read of a line that is being written ended with %v", p)
		}
	}()
	g.read(reader, 0, make([]byte, 8))
}

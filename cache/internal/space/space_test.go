package space

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
)

func newHeap(t *testing.T) *Heap {
	t.Helper()
	g := Geometry{Partitions: 2, Blocks: 20, Shift: 15, Limit: 36, Stripes: 2}
	region, err := hetm.NewRegion(int64(g.Partitions*g.Blocks)<<g.Shift, hetm.Options{Partitions: g.Partitions})
	if err != nil {
		t.Fatal(err)
	}
	h, err := New(region, g, false)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = h.Close(), region.Close() })
	return h
}

func TestRankingMatchesAScan(t *testing.T) {
	const partitions, blocks = 3, 300
	r, scores, rng := newRanking(partitions, blocks), make([]uint32, partitions*blocks), rand.New(rand.NewPCG(1, 1))
	for range 20_000 {
		id, score := rng.IntN(len(scores)), rng.Uint32N(1000)
		if rng.IntN(2) == 0 {
			r.raise(id, score)
			scores[id] = max(scores[id], score)
		} else if id = r.best(none, 1); id != none {
			r.set(id, score/8)
			scores[id] = score / 8
		}
		home, least := rng.IntN(partitions), 1+rng.Uint32N(1000)
		want := slices.Max(scores[home*blocks:][:blocks])
		if want < least {
			want = slices.Max(scores)
		}
		if got := r.best(home, least); got == none && want >= least || got != none && (scores[got] != want || want < least) {
			t.Fatalf("block %d, want one with %d of at least %d", got, want, least)
		}
	}
}

// Rooms are taken from several goroutines and used wholly, partly or not at all.
func TestAWalkMeetsExactlyTheItems(t *testing.T) {
	h := newHeap(t)
	var mu sync.Mutex
	var wg sync.WaitGroup
	items := map[int]int{}
	for writer := range uint64(4) {
		wg.Go(func() {
			rng, w := rand.New(rand.NewPCG(2, writer)), Writer{}
			for range 600 {
				take, size := h.Take, 12+4*rng.IntN(100)
				if writer == 0 {
					take = h.TakeLines
				}
				room, ok := take(&w, rng.IntN(2), Queue(rng.IntN(2)), size)
				if !ok {
					t.Error("no room")
					return
				}
				used := size * rng.IntN(2)
				if writer == 0 {
					used = used / 8 * 4 * (1 + rng.IntN(2))
				}
				if mu.Lock(); used > 0 {
					items[room.Addr] = used
				}
				mu.Unlock()
				h.Settle(room, used)
			}
		})
	}
	wg.Wait()
	audit, err := h.Check()
	if err != nil || audit.Pending {
		t.Fatal(err, audit.Pending)
	}
	for _, v := range audit.Segments {
		for at := v.Skip(0); at < v.Size; {
			size := items[v.Addr+at]
			if delete(items, v.Addr+at); size == 0 {
				t.Fatalf("no item at %d of the segment at %d", at, v.Addr)
			}
			at = v.Skip(at + size)
		}
	}
	if len(items) > 0 {
		t.Errorf("%d items were not met", len(items))
	}
}

func TestASegmentWithAnUnsettledRoomIsLeftAlone(t *testing.T) {
	h, v := newHeap(t), new(Visit)
	room, _ := h.Take(new(Writer), 0, Probation, 100)
	h.Kill(room.Addr, 1)
	h.Expect(room.Addr, 5)
	if h.Deadest(0, 1, v) || h.Due(0, 5, v) {
		t.Error("it was visited")
	}
	if h.Flush(); h.DropFlushed() {
		t.Error("it was freed")
	}
	if h.Settle(room, 100); !h.DropFlushed() {
		t.Error("it was not freed once settled")
	}
}

func contents(d Hold) []byte { return slices.Concat(d.Spans(make([][]byte, 0, 1000), 0)...) }

func write(d Hold, offset int, src []byte) {
	for _, span := range d.Spans(make([][]byte, 0, 1000), offset) {
		src = src[copy(span, src):]
	}
}

func TestLargeValuesKeepTheirBytes(t *testing.T) {
	type value struct {
		Window
		bytes []byte
	}
	h, rng := newHeap(t), rand.New(rand.NewPCG(3, 3))
	var values []value
	// add grows a hold by random bytes, and reports whether there was room for all.
	add := func(d *Hold, v *value, n int, before bool) bool {
		more, at := bytes.Repeat([]byte{byte(rng.Uint32()), 1, 2}, n)[:n], d.Len()
		for left := n; left > 0; {
			added := d.Grow(left, before)
			if left -= added; added == 0 {
				return false
			}
		}
		if v.Window = d.Window(); before {
			at, v.bytes = 0, slices.Concat(more, v.bytes)
		} else {
			v.bytes = slices.Concat(v.bytes, more)
		}
		write(*d, at, more)
		return true
	}
	moved := 0
	for step := range 4000 {
		i, n := rng.IntN(len(values)+1), 1+rng.IntN(1<<rng.IntN(17))
		switch kind := rng.IntN(5); {
		case i == len(values) || kind == 0:
			var v value
			if d, ok := h.NewBlob(SmallestBlob + n); ok {
				if add(&d, &v, SmallestBlob+n, false) {
					owner, _ := d.Adopt()
					owner.Link(0, 0, Probation)
					owner.Release()
					values = append(values, v)
				}
				d.Release()
			}
		case kind == 1:
			h.Unlink(values[i].Ref)
			if _, ok := h.Pin(values[i].Window); ok {
				t.Fatal("a freed value was pinned")
			}
			values = slices.Delete(values, i, i+1)
		case kind == 2:
			reader, _ := h.Pin(values[i].Window)
			was := reader.Spans(make([][]byte, 0, 1000), 0)
			n, _ := h.CloseGaps(true)
			moved += n
			h.mu.Lock()
			id := reader.blob.extents[0].addr >> h.Shift
			h.claimPages(id)
			h.mu.Unlock()
			h.empty(id, pastLimit)
			if now := reader.Spans(make([][]byte, 0, 1000), 0); &now[0][0] != &was[0][0] {
				t.Fatalf("step %d: a held value moved", step)
			}
			reader.Release()
		default:
			d, _ := h.Pin(values[i].Window)
			reader, _ := h.Pin(values[i].Window)
			old, v := values[i].bytes, values[i]
			if d.BeginGrowth(n) {
				if add(&d, &v, n, kind == 3) && rng.IntN(3) > 0 {
					d.Link(0, 0, Probation)
					values[i] = v
				}
				d.EndGrowth(values[i].Window)
			}
			if d.Release(); !bytes.Equal(contents(reader), old) {
				t.Fatalf("step %d: a reader's bytes changed", step)
			}
			reader.Release()
		}
		if audit, err := h.Check(); err != nil || len(audit.Linked) != len(values) || h.Holding() {
			t.Fatalf("step %d: %v, %d of %d values", step, err, len(audit.Linked), len(values))
		}
	}
	for _, v := range values {
		d, _ := h.Pin(v.Window)
		if !bytes.Equal(contents(d), v.bytes) {
			t.Errorf("value %x differs", v.Ref)
		}
		d.Release()
	}
	if moved == 0 {
		t.Error("nothing was ever moved")
	}
}

func TestCheckFindsABrokenHeap(t *testing.T) {
	for name, corrupt := range map[string]func(*Heap, Hold){
		"a page in two values": func(_ *Heap, d Hold) { d.blob.extents = append(d.blob.extents, d.blob.extents[0]) },
		"a leaked page":        func(h *Heap, d Hold) { h.blocks[d.blob.extents[0].addr>>h.Shift].taken |= 1 << 63 },
		"a leaked value":       func(_ *Heap, d Hold) { d.blob.holds = 0 },
		"a wrong count":        func(h *Heap, _ Hold) { h.used.Add(1) },
	} {
		h := newHeap(t)
		d, _ := h.NewBlob(5000)
		d.Grow(5000, false)
		if _, err := h.Check(); err != nil {
			t.Fatal(err)
		}
		corrupt(h, d)
		if _, err := h.Check(); err == nil {
			t.Errorf("%s went unnoticed", name)
		}
	}
}

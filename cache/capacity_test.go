package cache

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestNothingIsEvictedWhileMemoryIsFree(t *testing.T) {
	oneClient(t)
	for _, tc := range []struct {
		name        string
		memory      int64
		items, size int
	}{
		{"small", 8 << 20, 100_000, 32},
		{"medium", 16 << 20, 3400, 4000},
		{"half a MiB", 64 << 20, 105, 500_000},
		{"largest", 64 << 20, 48, 1 << 20},
		{"largest in the smallest cache", 2 << 20, 1, 1 << 20},
	} {
		t.Run(tc.name, func(t *testing.T) {
			c := open(t, Options{Memory: tc.memory})
			fill(c, "k", 0, tc.items, tc.size, 0)
			if n, s := held(c, "k", 0, tc.items), c.Stats(); n != tc.items || s.Evictions != 0 || s.Items != uint64(n) {
				t.Errorf("holds %d of %d; stats say %d items and %d evictions", n, tc.items, s.Items, s.Evictions)
			}
			last := key("k", tc.items-1)
			if v, _ := c.Get(string(last)); !bytes.Equal(v, valueOf(last, tc.size)) {
				t.Error("wrong value")
			}
		})
	}
}

func TestOverwrittenBytesGoBeforeLiveItems(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		const cold, busy = 12_000, 4000 // about three quarters of the arenas
		fill(c, "cold", 0, cold, 100, 0)
		rng := rand.New(rand.NewPCG(1, 1))
		for range 10 {
			each(c, "busy", 0, busy, func(k []byte) Op { return Op{Kind: Set, Key: k, Value: valueOf(k, rng.IntN(500))} })
		}
		if n := held(c, "cold", 0, cold) + held(c, "busy", 0, busy); n != cold+busy {
			t.Errorf("holds %d of %d", n, cold+busy)
		}
	})
}

func TestExpiredItemsGoBeforeLiveOnes(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, clock *testClock) {
		const n = 4500 // 40% of the arenas
		fill(c, "old", 0, n, 300, 0)
		fill(c, "brief", 0, n, 300, 5)
		clock.advance(6 * time.Second)
		fill(c, "new", 0, n, 300, 0)
		c.tick()
		if got, s := held(c, "old", 0, n)+held(c, "new", 0, n), c.Stats(); got != 2*n || s.Reclaimed != n {
			t.Errorf("holds %d of %d, and reclaimed %d of %d", got, 2*n, s.Reclaimed, n)
		}
	})
}

func TestExpiredItemsAreReclaimedUnasked(t *testing.T) {
	clock := new(testClock)
	c := open(t, Options{Memory: 4 << 20, Clock: clock})
	fill(c, "soon", 0, 1000, 10, 5)
	fill(c, "later", 0, 500, 10, 50)
	fill(c, "never", 0, 100, 10, 0)
	for _, want := range []uint64{600, 100} {
		clock.advance(30 * time.Second)
		c.tick()
		if s := c.Stats(); s.Items != want || s.Bytes != 100*36+(want-100)*40 {
			t.Errorf("%d items in %d bytes, want %d", s.Items, s.Bytes, want)
		}
	}
}

func TestUsedItemsOutliveUnusedOnes(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		const hot, step, steps = 2000, 4000, 15
		fill(c, "hot", 0, hot, 200, 0)
		for i := range steps {
			if n := each(c, "hot", 0, hot, func(k []byte) Op { return Op{Key: k} }); n != hot {
				t.Fatalf("step %d: %d of %d hot items left", i, n, hot)
			}
			fill(c, "scan", i*step, (i+1)*step, 200, 0)
		}
		if oldest, newest := held(c, "scan", 0, step), held(c, "scan", (steps-1)*step, steps*step); oldest != 0 || newest != step {
			t.Errorf("holds %d of the oldest %d and %d of the newest", oldest, step, newest)
		}
	})
}

func TestMemoryFollowsValueSizes(t *testing.T) {
	oneClient(t)
	const memory, large = 8 << 20, 2500
	fresh, shifted := open(t, Options{Memory: memory}), open(t, Options{Memory: memory})
	fill(shifted, "small", 0, 200_000, 32, 0)
	if n := shifted.Stats().Items; n < memory/80 {
		t.Errorf("a full cache holds only %d small items", n)
	}
	fill(fresh, "large", 0, large, 4000, 0)
	fill(shifted, "large", 0, large, 4000, 0)
	if got, want := held(shifted, "large", 0, large), held(fresh, "large", 0, large); got*100 < want*95 {
		t.Errorf("holds %d large items after small ones, and %d when fresh", got, want)
	}
}

// A partition evicts a sixteenth of its items at once, so its load at the end depends
// on how many keys it has had. Each therefore gets the same number.
func TestTinyItemsFillTheIndex(t *testing.T) {
	oneClient(t)
	c := open(t, Options{Memory: 2 << 20, MaxValue: 1024})
	var sets []Op
	for i := 0; len(sets) < 100_000; i++ {
		if k := key("k", i); c.layout.partitionOf(c.hash(k)) == len(sets)%c.layout.Partitions {
			sets = append(sets, Op{Kind: Set, Key: k})
		}
	}
	for batch := range slices.Chunk(sets, 100) {
		run(c, batch...)
	}
	if s := c.Stats(); s.Items*100 < s.IndexSlots*90 || s.Items+s.Evictions != 100_000 {
		t.Errorf("%d items in %d slots, after %d evictions", s.Items, s.IndexSlots, s.Evictions)
	}
	n := 0
	for _, op := range sets[90_000:] {
		if _, found := c.Get(string(op.Key)); found {
			n++
		}
	}
	if n < 9_990 {
		t.Errorf("holds %d of the newest 10000", n)
	}
}

func TestNoEvictRefusesAndKeeps(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 4 << 20, NoEvict: true}, func(t *testing.T, c *Cache, _ *testClock) {
		stored := fill(c, "k", 0, 5000, 1000, 0)
		if n := held(c, "k", 0, 5000); stored != n || n < 3500 || n == 5000 || c.Stats().Evictions != 0 {
			t.Fatalf("stored %d, holds %d", stored, n)
		}
		big := make([]byte, 50_000)
		r := run(c, Op{Kind: Replace, Key: key("k", 0), Value: big}, Op{Key: key("k", 0)},
			Op{Kind: Set, Key: key("k", 1), Value: big}, Op{Key: key("k", 1)})
		if r[0].Status != NoMemory || r[1].Status != OK || r[2].Status != NoMemory || r[3].Status != NotFound {
			t.Errorf("replace, get, set, get: %v %v %v %v", r[0].Status, r[1].Status, r[2].Status, r[3].Status)
		}
		each(c, "k", 100, 200, func(k []byte) Op { return Op{Kind: Delete, Key: k} })
		if n := fill(c, "again", 0, 100, 1000, 0); n != 100 {
			t.Errorf("stored %d after deleting 100", n)
		}
	})
}

func TestAppendSparesItsOwnItem(t *testing.T) {
	c := open(t, Options{Memory: 8 << 20})
	for range 300 {
		if r := run(c, Op{Kind: Append, Modifiers: Vivify, Key: []byte("log"), Value: make([]byte, 1000)}); r[0].Status != OK {
			t.Fatal(r[0].Status)
		}
		fill(c, "other", 0, 50, 1000+int(c.Stats().Stored%7)*4, 0)
	}
	if v, _ := c.Get("log"); len(v) != 300_000 {
		t.Errorf("%d bytes", len(v))
	}
}

func TestAddressesPastFourGiB(t *testing.T) {
	c, err := New(Options{Memory: 6 << 30})
	if err != nil {
		t.Skip(err) // the system may refuse to promise this much
	}
	defer c.Close()
	fill(c, "k", 0, 60, 100, 0)
	for i := range 60 {
		if v, _ := c.Get(string(key("k", i))); !bytes.Equal(v, valueOf(key("k", i), 100)) {
			t.Fatalf("key %d: %q", i, v)
		}
	}
}

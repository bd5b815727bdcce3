package cache

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
)

func read(c *Cache, prefix string, from, to int) int {
	return each(c, prefix, from, to, func(k []byte) Op { return Op{Key: k, Modifiers: OmitValue} })
}

// The counts are memcached's at -m 64, times the ratio that is promised.
func TestItemsHeld(t *testing.T) {
	oneClient(t)
	for size, least := range map[int]float64{
		10: 699_008 * 1.75, 32: 559_232 * 1.75, 100: 349_504 * 1.3, 1000: 56_640 * 1.05,
		10_000: 6144, 100_000: 640 * 0.95, 700_000: 94 * 0.95, 1_048_000: 63 * 0.95,
	} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			c, value := open(t, Options{}), make([]byte, size)
			each(c, "k", 0, int(1.2*least), func(k []byte) Op { return Op{Kind: Set, Key: k, Value: value} })
			if s := c.Stats(); float64(s.Items) < least || s.Bytes+s.IndexBytes > s.Limit {
				t.Errorf("%d items in %d and %d bytes, want %.0f", s.Items, s.Bytes, s.IndexBytes, least)
			}
		})
	}
}

func TestNewItemsGetALife(t *testing.T) {
	oneClient(t)
	for _, size := range []int{1000, 5000} {
		everywhere(t, Options{Memory: 16 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
			old, fresh := 20<<20/size, 250_000/size
			fill(c, "old", 0, old, size, 0)
			for range 3 {
				read(c, "old", 0, old)
			}
			fill(c, "new", 0, fresh, size, 0)
			expect(t, "new items held", held(c, "new", 0, fresh), fresh)
		})
	}
}

func TestSmallItemsSurviveLargeValues(t *testing.T) {
	oneClient(t)
	for _, tc := range []struct{ items, reads int }{{20_000, 0}, {70_000, 1}} { // a sixth of the memory, and over half
		c := open(t, Options{Memory: 16 << 20})
		fill(c, "small", 0, tc.items, 100, 0)
		for range tc.reads {
			read(c, "small", 0, tc.items)
		}
		fill(c, "large", 0, 150, 1<<20, 0)
		expect(t, "small items held", held(c, "small", 0, tc.items), tc.items)
		expect(t, "the latest large values held", held(c, "large", 146, 150), 4)
	}
}

func TestMemoryFollowsEveryShift(t *testing.T) {
	oneClient(t)
	const memory = 8 << 20
	for _, tc := range []struct{ from, to, reads, percent int }{
		{32, 20_000, 0, 95}, {32, 200_000, 0, 75}, {200_000, 32, 0, 95}, {5000, 300, 0, 95}, {32, 2000, 1, 95}, {100_000, 300, 1, 95},
	} {
		fresh, shifted := open(t, Options{Memory: memory}), open(t, Options{Memory: memory})
		before, after := 3*memory/2/(tc.from+30), 5*memory/2/(tc.to+30)
		fill(shifted, "before", 0, before, tc.from, 0)
		for range tc.reads {
			read(shifted, "before", 0, before)
		}
		fill(fresh, "after", 0, after, tc.to, 0)
		fill(shifted, "after", 0, after, tc.to, 0)
		if got, want := held(shifted, "after", 0, after), held(fresh, "after", 0, after); got*100 < want*tc.percent {
			t.Errorf("%+v: holds %d, and %d when fresh", tc, got, want)
		}
	}
}

// missRatio fills each miss.
func missRatio(c *Cache, accesses, size int, next func(i int) int) float64 {
	misses, value := 0, make([]byte, size)
	for i := range accesses {
		if k := key("k", next(i)); c.one(Op{Key: k, Modifiers: OmitValue}).Status != OK {
			c.one(Op{Kind: Set, Key: k, Value: value})
			misses++
		}
	}
	return float64(misses) / float64(accesses)
}

func TestAdaptiveEvictionAgainstLRU(t *testing.T) {
	oneClient(t)
	const accesses = 40_000
	rng := rand.New(rand.NewPCG(1, 1))
	zipf, popular, recent := rand.NewZipf(rng, 1.01, 1, 100_000), make([]int, accesses), make([]int, accesses)
	for i := range accesses {
		if popular[i], recent[i] = int(zipf.Uint64()), i; rng.IntN(3) > 0 {
			recent[i] = recent[max(i-int(1000*rng.ExpFloat64()), 0)]
		}
	}
	for _, size := range []int{2000, 4000} { // about 1,000 items, in segments and in pages
		for name, tc := range map[string]struct {
			next func(i int) int
			most float64 // of LRU's misses
		}{
			"a loop":       {func(i int) int { return i % 1300 }, 0.5},
			"popular keys": {func(i int) int { return popular[i] }, 0.95},
			"recent keys":  {func(i int) int { return recent[i] }, 1.08},
		} {
			o := Options{Memory: int64(size/2000) << 21}
			adaptive := missRatio(open(t, o), accesses, size, tc.next)
			o.Eviction = LRU
			if lru := missRatio(open(t, o), accesses, size, tc.next); adaptive > tc.most*lru {
				t.Errorf("%s of %d bytes: %.3f missed, and %.3f under LRU", name, size, adaptive, lru)
			}
		}
	}
}

// Read from the newest to the oldest, the items' order of use is the reverse of the log's.
func TestLRUEvictsInOrderOfUse(t *testing.T) {
	oneClient(t)
	for _, size := range []int{500, 5000} {
		c, n := open(t, Options{Memory: 8 << 20, Eviction: LRU}), 7_000_000/size
		fill(c, "k", 0, n, size, 0)
		for i := n; i > 0; i -= n / 100 {
			read(c, "k", i-n/100, i)
		}
		fill(c, "new", 0, n/2, size, 0)
		if latest, earliest := held(c, "k", 0, n/3), held(c, "k", n-n/5, n); latest != n/3 || earliest > n/50 {
			t.Errorf("size %d: holds %d of the %d used last, and %d of the %d used first", size, latest, n/3, earliest, n/5)
		}
	}
}

func TestEvictionsAreReported(t *testing.T) {
	clock := new(testClock)
	c := open(t, Options{Memory: 2 << 20, Clock: clock})
	gone := map[string]Item{}
	c.OnEvict(func(it Item) { gone[string(it.Key)] = it })
	fill(c, "k", 0, 500, 1000, 1000)
	fill(c, "k", 500, 600, 10_000, 0)
	clock.advance(7 * time.Second)
	fill(c, "k", 600, 3000, 1000, 0)
	s := c.Stats()
	expect(t, "evictions", fmt.Sprint(len(gone), s.Evictions, s.EvictedUnfetched, s.EvictedNonzero), fmt.Sprint(3000-s.Items, len(gone), len(gone), 500))
	small, large := gone[string(key("k", 0))], gone[string(key("k", 500))]
	expect(t, "two of them", fmt.Sprint(small.Size, small.Idle, small.Expires.Sub(clock.Wall()), large.Size), "1000 7s 16m33s 10000")
}

func TestSetLimit(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 32 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		refill := func(prefix string) uint64 {
			fill(c, prefix, 0, 60_000, 300, 0)
			fill(c, prefix, 60_000, 61_000, 20_000, 0)
			s := c.Stats()
			return (s.Bytes + s.IndexBytes + 1<<19) >> 20
		}
		expect(t, "MiB at first", refill("a") >= 30, true)
		if err := c.SetLimit(8 << 20); err != nil {
			t.Fatal(err)
		}
		c.tick()
		expect(t, "bytes after shrinking", c.Stats().Bytes < 8<<20 && c.Stats().Bytes > 6<<20 && c.Limit() == 8<<20, true)
		expect(t, "MiB while it lasts", refill("b") <= 8, true)
		c.tick()
		nonzero := 0
		for addr := 0; addr < c.layout.size(); addr += c.layout.BlockSize() {
			nonzero += int(min(c.region.View().Peek(addr+512), 1))
		}
		expect(t, "blocks not given back", nonzero <= 256+c.layout.Partitions*c.layout.Blocks-c.layout.Limit, true)
		if err := c.SetLimit(32 << 20); err != nil {
			t.Fatal(err)
		}
		expect(t, "MiB after growing", refill("c") >= 30, true)
		expect(t, "too large", errors.Is(c.SetLimit(33<<20), ErrLimitTooLarge), true)
		expect(t, "too small", errors.Is(c.SetLimit(1<<20), ErrLimitTooSmall), true)
	})

	c := open(t, Options{Memory: 8 << 20, NoEvict: true})
	fill(c, "k", 0, 6000, 1000, 0)
	_ = c.SetLimit(4 << 20)
	c.tick()
	expect(t, "held without eviction", held(c, "k", 0, 6000), 6000)
	expect(t, "stored above the limit", fill(c, "more", 0, 500, 1000, 0) <= 64, true)
	each(c, "k", 0, 4000, func(k []byte) Op { return Op{Kind: Delete, Key: k} })
	expect(t, "stored below it", fill(c, "again", 0, 1000, 1000, 0), 1000)
}

// Flushes, limits, walks and growth all move things beneath the clients.
func TestEverythingAtOnce(t *testing.T) {
	for _, o := range []Options{{}, {NoEvict: true}, {Eviction: LRU}} {
		o.Memory, o.MaxValue = 6<<20, 100_000
		everyConfiguration(t, o, func(t *testing.T, c *Cache) {
			var clients, admin sync.WaitGroup
			done := make(chan struct{})
			admin.Go(func() {
				for i := 0; ; i++ {
					select {
					case <-done:
						return
					case <-time.After(5 * time.Millisecond):
					}
					_ = c.SetLimit(int64(2+i%5) << 20)
					for range c.Items(i%2 == 0) {
					}
					if i%16 == 15 {
						c.Flush(0)
					}
				}
			})
			for client := range uint64(3) {
				clients.Go(func() {
					if err := exercise(c, &model{mayEvict: true}, client, 100, 4000, nil); err != nil {
						t.Error(err)
					}
				})
			}
			clients.Wait()
			close(done)
			admin.Wait()
		}, func(o *Options) bool {
			return o.Dispatch.Mode == dispatch.Shared && o.Region.Guest == "mcrt" && o.Region.Policy != "most-commits"
		})
	}
}

// All were stored in one second, so their idle times do not tell them apart.
func TestAFullSetLosesItsOldest(t *testing.T) {
	c := open(t, Options{Memory: 2 << 20, Clock: new(testClock)})
	fill(c, "k", 0, 1000, 10, 0)
	evict := func(hash uint64) {
		k := c.cleanerFor(0, firstSecond)
		defer k.mu.Unlock()
		k.evictFromSets(hash)
	}
	for i := range 20 {
		k := key("new", i)
		run(c, Op{Kind: Set, Key: k})
		for held(c, "new", i, i+1) == 1 {
			evict(c.hash(k))
		}
		left := c.Stats().Items
		evict(c.hash(k))
		expect(t, "items that outlasted the newest of their sets", left-c.Stats().Items, 0)
	}
}

package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// hold returns a key's large value in its place.
func hold(c *Cache, key []byte) Pages {
	b := Batch{InPlace: true}
	b.Add(Get, key)
	return c.Do(&b)[0].Result.Pages
}

func contentsOf(p *Pages) []byte {
	var all []byte
	for spans := make([][]byte, 0, 3); len(all) < p.Len(); {
		all = slices.Concat(append([][]byte{all}, p.Spans(spans, len(all))...)...)
	}
	return all
}

// receive runs a store as a server does, with its value put straight into place.
func receive(c *Cache, op Op) Result {
	value := op.Value
	if op.Value = nil; !c.Reserve(&op, len(value)) {
		return op.Result
	}
	defer op.Pages.Release()
	copyIn(op.Pages.hold, 0, value)
	return run(c, op)[0]
}

func TestAValueIsSentFromWhereItWasReceived(t *testing.T) {
	everywhere(t, Options{}, func(t *testing.T, c *Cache, _ *testClock) {
		op, value := Op{Kind: Set, Key: key("k", 1)}, valueOf(key("v", 1), 500_000)
		if !c.Reserve(&op, len(value)) {
			t.Fatal(op.Result.Status)
		}
		copyIn(op.Pages.hold, 0, value)
		twin := op
		twin.Key = key("k", 2)
		run(c, op, twin)
		first := &op.Pages.Spans(make([][]byte, 0, 1), 0)[0][0]
		op.Pages.Release()
		for i, same := range []bool{true, false} {
			p := hold(c, key("k", 1+i))
			expect(t, "the value", bytes.Equal(contentsOf(&p), value), true)
			expect(t, "sent from the reserved pages", &p.Spans(make([][]byte, 0, 1), 0)[0][0] == first, same)
			p.Release()
		}
		expect(t, "bytes moved", c.Stats().Moved < 1<<20, true)
	})
}

func TestAHeldValueNeverChanges(t *testing.T) {
	k, value := key("k", 0), valueOf(key("v", 0), 300_000)
	for name, change := range map[string]func(*Cache){
		"set":     func(c *Cache) { fill(c, "k", 0, 1, len(value), 0) },
		"append":  func(c *Cache) { run(c, Op{Kind: Append, Key: k, Value: []byte("more")}) },
		"prepend": func(c *Cache) { run(c, Op{Kind: Prepend, Key: k, Value: make([]byte, 70_000)}) },
		"delete":  func(c *Cache) { c.Delete(string(k)) },
		"expiry":  func(c *Cache) { run(c, Op{Key: k, Modifiers: UpdateTTL | OmitValue, TTL: -1}); c.tick() },
		"flush":   func(c *Cache) { c.Flush(0) },
		"shrink":  func(c *Cache) { _ = c.SetLimit(2 << 20); c.tick() },
	} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
				run(c, Op{Kind: Set, Key: k, Value: value})
				p := hold(c, k)
				defer p.Release()
				change(c)
				fill(c, "small", 0, 6000, 1000, 0)
				fill(c, "large", 0, 100, 50_001, 0)
				expect(t, "the held bytes are the old ones", bytes.Equal(contentsOf(&p), value), true)
			})
		})
	}
}

// Every version of every value checks itself: it is a run of one writer's byte,
// with a run of appended and of prepended bytes on either side.
func TestLargeValuesUnderContention(t *testing.T) {
	everyConfiguration(t, Options{Memory: 3 << 20, MaxValue: 200_000}, func(t *testing.T, c *Cache) {
		intact := func(v []byte) bool {
			v = bytes.TrimRight(bytes.TrimLeft(v, "<"), ">")
			return len(v) > 0 && len(v)%251 == int(v[0])%251 && bytes.Count(v, v[:1]) == len(v)
		}
		var wg sync.WaitGroup
		var reads atomic.Int64
		for client := range uint64(4) {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(2, client))
				for i := range 150 {
					k, fill := key("k", rng.IntN(1+rng.IntN(60))), byte('a'+rng.IntN(26))
					set := Op{Kind: Set, Key: k, Value: bytes.Repeat([]byte{fill}, int(fill)+251*(rng.IntN(600)>>rng.IntN(6)))}
					front := Op{Kind: Prepend, Key: k, Value: bytes.Repeat([]byte("<"), 1+rng.IntN(1<<rng.IntN(14)))}
					back := Op{Kind: Append, Key: k, Value: bytes.Repeat([]byte(">"), 1+rng.IntN(1<<rng.IntN(14)))}
					var results []Result
					switch n := rng.IntN(8); {
					case n == 0 && len(set.Value) > MaxInline:
						receive(c, set)
					case n == 1:
						results, _ = transact(c, nil, back, Op{Key: k}, set, front, Op{Key: k})
					case n == 2:
						p := hold(c, k)
						run(c, set, Op{Kind: Set, Key: key("small", i), Value: make([]byte, 3000)})
						results = []Result{{Value: contentsOf(&p)}}
						p.Release()
					default:
						results = run(c, []Op{set, back, Op{Key: k}, front, back, Op{Key: k, Modifiers: UpdateTTL, TTL: 99}}[n%2:]...)
					}
					for _, r := range results {
						if len(r.Value) > 0 && reads.Add(1) > 0 && !intact(r.Value) {
							t.Errorf("a torn value of %d bytes", len(r.Value))
						}
					}
				}
			})
		}
		wg.Wait()
		if reads.Load() < 300 {
			t.Errorf("only %d values were read", reads.Load())
		}
	}, func(o *Options) bool {
		return o.Dispatch.Mode == dispatch.Shared && (o.Region.Guest == hetm.McRT || o.Region.Policy == hetm.FavorCPU && !testenv.Race)
	})
}

func TestConcurrentAppendsAreAllKept(t *testing.T) {
	c, k := open(t, Options{Dispatch: dispatch.Options{Workers: 4}}), []byte("log")
	run(c, Op{Kind: Set, Key: k, Value: bytes.Repeat([]byte("."), MaxInline-200)})
	var wg sync.WaitGroup
	for client := range byte(4) {
		wg.Go(func() {
			for range 500 {
				op := Op{Kind: Append + Kind(client%2), Key: k, Value: []byte{'a' + client, 'a' + client, 'a' + client}}
				if client == 3 {
					_, _ = transact(c, nil, op)
				} else {
					run(c, op)
				}
			}
		})
	}
	wg.Wait()
	v, _ := c.Get("log")
	front, back, _ := bytes.Cut(v, bytes.Repeat([]byte("."), MaxInline-200))
	expect(t, "bytes at each end", fmt.Sprint(bytes.Count(front, []byte("bbb")), bytes.Count(front, []byte("ddd")),
		bytes.Count(back, []byte("aaa")), bytes.Count(back, []byte("ccc")), len(v)), fmt.Sprint(500, 500, 500, 500, MaxInline-200+6000))
}

func TestNoLargeValuePausesOthers(t *testing.T) {
	c, k := open(t, Options{MaxValue: 8 << 20}), []byte("k")
	for i := range 30 { // more than fits
		fill(c, "k", i, i+1, 5<<20, 0)
		run(c, Op{Kind: Set, Key: k, Value: make([]byte, 100_000<<(i%6))}, Op{Kind: Append, Key: k, Value: []byte("x")},
			Op{Kind: Prepend, Key: k, Value: make([]byte, 300_000)}, Op{Key: k})
	}
	s := c.Stats()
	expect(t, "transactions run alone", s.Region.CPUSerial+s.Region.CPUCapacity, 0)
	expect(t, "evictions", s.Evictions > 0, true)
}

func TestAWriteEvictsNoMoreThanItNeeds(t *testing.T) {
	oneClient(t)
	const mib = 1 << 20
	k, huge := []byte("huge"), make([]byte, 32*mib)
	for _, tc := range []struct {
		name      string
		op        Op
		old       int
		want      Status
		wantSize  int
		evictions uint64
	}{
		{"append", Op{Kind: Append, Value: []byte("tail")}, 30 * mib, OK, 30*mib + 4, 0},
		{"prepend", Op{Kind: Prepend, Value: []byte("head")}, 32*mib - 4, OK, 32 * mib, 0},
		{"set", Op{Kind: Set, Value: huge[:30*mib]}, 30 * mib, OK, 30 * mib, 0},
		{"replace", Op{Kind: Replace, Value: huge[:30*mib]}, 30 * mib, OK, 30 * mib, 0},
		{"a set that needs the old value's room", Op{Kind: Set, Value: huge}, 32 * mib, OK, 32 * mib, 1},
		{"a replace that would", Op{Kind: Replace, Value: huge}, 32 * mib, NoMemory, 32 * mib, 0},
		{"add", Op{Kind: Add, Value: huge}, 32 * mib, NotStored, 32 * mib, 0},
		{"a stale cas", Op{Kind: Set, Modifiers: CompareCAS, CAS: 1 << 50, Value: huge}, 32 * mib, Exists, 32 * mib, 0},
		{"an append past the largest value", Op{Kind: Append, Value: huge}, 32 * mib, TooLarge, 32 * mib, 0},
	} {
		for _, store := range []func(*Cache, Op) Result{receive, func(c *Cache, op Op) Result { return run(c, op)[0] }} {
			t.Run(tc.name, func(t *testing.T) {
				c := open(t, Options{MaxValue: 32 * mib})
				fill(c, "small", 0, 1000, 100, 0)
				receive(c, Op{Kind: Set, Key: k, Value: huge[:tc.old]})
				if tc.op.Key = k; len(tc.op.Value) > MaxInline {
					expect(t, "status", store(c, tc.op).Status, tc.want)
				} else {
					expect(t, "status", run(c, tc.op)[0].Status, tc.want)
				}
				expect(t, "size", int(run(c, Op{Key: k, Modifiers: OmitValue})[0].Size), tc.wantSize)
				expect(t, "small items", held(c, "small", 0, 1000), 1000)
				expect(t, "evictions", c.Stats().Evictions, tc.evictions)
			})
		}
	}

	c := open(t, Options{Memory: 8 << 20})
	fill(c, "small", 0, 10_000, 1000, 0)
	before := c.Stats().Evictions
	fill(c, "large", 0, 1, 500_000, 0)
	if n := c.Stats().Evictions - before; n > 500+3*32 {
		t.Errorf("500 KB evicted %d items of 1 KB", n)
	}
}

func TestHoldsThatFillTheCacheEvictNothing(t *testing.T) {
	c := open(t, Options{Memory: 4 << 20})
	fill(c, "small", 0, 100, 100, 0)
	fill(c, "k", 0, 3, 1<<20, 0)
	for i := range 3 {
		p := hold(c, key("k", i))
		defer p.Release()
	}
	expect(t, "a fourth value", receive(c, Op{Kind: Set, Key: key("small", 0), Value: make([]byte, 1<<20)}).Status, NoMemory)
	expect(t, "all but the stale one", held(c, "small", 0, 100), 99)
	expect(t, "evictions", c.Stats().Evictions, 0)
}

// A tenth of the memory is held, but some of it in every block.
func TestScatteredHoldsDoNotEmptyTheCache(t *testing.T) {
	c := open(t, Options{Memory: 4 << 20})
	n := fill(c, "k", 0, 980, 4000, 0)
	var holds []Pages
	footprint := 0
	for i := 0; i < n; i += 8 {
		holds = append(holds, hold(c, key("k", i)))
		footprint += holds[len(holds)-1].Footprint()
	}
	stored := fill(c, "small", 0, 2000, 1000, 0)
	if kept := held(c, "k", 0, n); footprint < 3<<20 || stored == 2000 || kept < n*9/10 {
		t.Errorf("holds of %d bytes: %d small items were stored, and %d large kept", footprint, stored, kept)
	}
	for i := range holds {
		holds[i].Release()
	}
	expect(t, "stored once they are released", fill(c, "small", 0, 2000, 1000, 0), 2000)
}

func TestGapsBetweenLargeValuesBecomeBlocks(t *testing.T) {
	oneClient(t)
	for _, noEvict := range []bool{false, true} {
		c := open(t, Options{Memory: 8 << 20, NoEvict: noEvict})
		const n = 1400
		fill(c, "k", 0, n, 5000, 0)
		for i := 0; i < n; i += 2 {
			c.Delete(string(key("k", i)))
		}
		expect(t, "small items stored", fill(c, "small", 0, 3000, 1000, 0), 3000)
		expect(t, "evictions", c.Stats().Evictions, 0)
		for i := 1; i < n; i += 2 {
			if v, _ := c.Get(string(key("k", i))); !bytes.Equal(v, valueOf(key("k", i), 5000)) {
				t.Fatalf("value %d is wrong after its move", i)
			}
		}
	}
}

func TestLongCountersAndHeaderGrowth(t *testing.T) {
	onBothSides(t, func(t *testing.T, do func(Op) Result, _ *testClock) {
		for _, pad := range []int{0, kernelNumber, MaxInline, 50_000} {
			do(Op{Kind: Set, Value: append([]byte("41"), bytes.Repeat([]byte(" "), pad)...)})
			expect(t, "a padded counter", do(Op{Kind: Incr, Delta: 1}).Number, 42)
		}
		do(Op{Kind: Set, Value: append(bytes.Repeat([]byte(" "), MaxInline-1), "41"...)})
		expect(t, "a number that is cut by the part read", do(Op{Kind: Incr, Delta: 1}).Status, NotNumber)

		for _, size := range []int{5, 50_000} {
			value := valueOf([]byte("value"), size)
			do(Op{Kind: Set, Value: value, Flags: 3})
			expect(t, "a first expiry", do(Op{Modifiers: UpdateTTL, TTL: 9}).TTL, 9)
			do(Op{Kind: Delete, Modifiers: Invalidate | SetCAS, NewCAS: 1<<64 - 1})
			r := do(Op{})
			expect(t, "after both", fmt.Sprint(bytes.Equal(r.Value, value), r.Flags, r.TTL, r.CAS, r.Marks&Stale), fmt.Sprint(true, 3, 9, uint64(1<<64-1), Stale))
			do(Op{Kind: Delete, Modifiers: DropValue | Fresh, Flags: 8})
			r = do(Op{})
			expect(t, "a fresh empty item", fmt.Sprint(r.Size, r.Flags, r.TTL, r.Marks&Stale), fmt.Sprint(0, 8, -1, Mark(0)))
		}

		do(Op{Kind: Set, TTL: 100})
		recache := Op{Modifiers: UpdateTTL | Recache, TTL: 5, RecacheTTL: 30}
		expect(t, "recache by the old expiry", do(recache).Marks&Won, 0)
		do(Op{Kind: Set, TTL: 100})
		recache.Modifiers |= TouchFirst
		expect(t, "recache by the new", do(recache).Marks&Won, Won)
	})
}

// Together they would hold far more than the cache has.
func TestLargeSetsWaitForEachOther(t *testing.T) {
	c := open(t, Options{Memory: 3 << 20})
	value := valueOf([]byte("v"), 1<<20)
	// A set waits 10 s at most, and in no order. In rounds, only 15 can overtake it.
	for range 10 {
		var wg sync.WaitGroup
		start := make(chan struct{})
		for client := range 16 {
			wg.Go(func() {
				k := fmt.Sprint("k", client%4)
				<-start
				if err := c.Set(k, value, 0); err != nil {
					t.Error(err)
				}
				if v, found := c.Get(k); found && !bytes.Equal(v, value) {
					t.Error("a wrong value")
				}
			})
		}
		close(start)
		wg.Wait()
	}
}

func TestOnlyTheCachesOwnHoldsAreWaitedFor(t *testing.T) {
	c := open(t, Options{Memory: 2 << 20})
	set := Op{Kind: Set, Key: []byte("k"), Value: make([]byte, 1<<20)}
	copying, _ := c.heap.NewBlob(1 << 20)
	copying.Grow(1<<20, false)

	loop := Batch{InPlace: true, Ops: []Op{set}}
	expect(t, "a batch that lends", c.Do(&loop)[0].Result.Status, NoMemory)
	expect(t, "a reservation", receive(c, set).Status, NoMemory)
	time.AfterFunc(20*time.Millisecond, copying.Release)
	expect(t, "a plain batch", run(c, set)[0].Status, OK)

	run(c, Op{Kind: Set, Key: set.Key, Value: set.Value[:5000]})
	p := hold(c, set.Key)
	defer p.Release()
	run(c, Op{Kind: Append, Key: set.Key, Value: set.Value[5000:]})
	expect(t, "worth waiting beside a user's hold", c.heap.WillFit(1<<20), false)
	expect(t, "a plain batch beside it", run(c, set)[0].Status, NoMemory)
}

func TestLargeValuesGetBackTheRecencyOfUnusedSlots(t *testing.T) {
	c := open(t, Options{Memory: 16 << 20})
	if err := c.Set("small", nil, 0); err != nil {
		t.Fatal(err)
	}
	c.Get("small")
	last := c.layout.Partitions*c.layout.partitionSlots() - 1
	c.recency.set(last, 1)
	c.tick()
	expect(t, "the last slot's word, with small items alone", c.recency.get(last), 1)
	fill(c, "large", 0, 200, 10_000, 0)
	c.tick()
	expect(t, "the last slot's word", c.recency.get(last), 0)
	expect(t, "the small item's mark", run(c, Op{Key: []byte("small")})[0].Marks&Fetched, Fetched)
}

package cache

import (
	"bytes"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
)

// Each test here stops one party at the worst moment, which the stress tests meet too seldom.

func TestAGuessIsNotTrustedAcrossAFlush(t *testing.T) {
	c := open(t, Options{Memory: 4 << 20})
	fill(c, "k", 0, 30, 3000, 0)
	var b Batch
	for i := range 30 {
		b.Add(Get, key("k", i))
	}
	c.Do(&b) // its buffer fills, with the rest prefetched
	c.Flush(0)
	for _, op := range c.Do(&b) {
		expect(t, "after the flush", op.Result.Status, NotFound)
	}
}

func TestADoomedReadNeverSeesAFill(t *testing.T) {
	c := open(t, Options{Memory: 2 << 20})
	k := key("k", 0)
	fill(c, "k", 0, 1, 100, 0)
	attempts := 0
	_ = c.admin.do(func(tx *txn) error {
		tx.hash = c.hash(k)
		if tx.locate(tx.hash); attempts > 0 || !tx.find(k, false) {
			return nil
		}
		attempts++
		addr := tx.found.bodyAddr
		c.Delete(string(k))
		c.heap.Kill(addr, c.layout.BlockSize())
		cleaner := c.cleanerFor(0, firstSecond)
		if !c.heap.Deadest(anywhere, 1, &cleaner.visit) || !cleaner.empty(&cleaner.visit, spareAll) {
			t.Fatal("the segment was not freed")
		}
		cleaner.mu.Unlock()
		c.heap.Privatize(c.layout.Blocks * c.layout.Partitions)
		clear(c.region.Bytes(addr, 100))
		value := make([]byte, 100)
		if tx.tx.Read(addr, value); !bytes.Equal(value, valueOf(k, 100)) {
			t.Errorf("a running transaction read %q", value)
		}
		return nil
	})
}

func TestAResizeDoesNotUndoAFlush(t *testing.T) {
	c := open(t, Options{Memory: 2 << 20})
	fill(c, "k", 0, 100, 10, 0)
	before := c.peekShape(0)
	c.Flush(0)
	k := c.cleanerFor(0, firstSecond)
	k.rebuild(0, before, newShape(before.generation(), before.narrow(), before.narrow()+1, 1), 0, 1, nil)
	k.mu.Unlock()
	expect(t, "items", held(c, "k", 0, 100), 0)
}

func TestStoresSettledAfterAFlushAreNotCounted(t *testing.T) {
	c, _, launch := gated(t)
	close(launch)
	b, ready := new(Batch), make(chan struct{})
	for i := 0; len(b.Ops) < 20; i++ {
		if k := key("k", i); c.Home(k) == dispatch.Device {
			b.Add(Set, k)
		}
	}
	c.Submit(b, func() { close(ready) })
	<-ready
	c.Flush(0)
	c.Do(b)
	expect(t, "items counted", int(c.Stats().Items), held(c, "k", 0, 1000))

	pages, _ := c.heap.NewBlob(5000)
	pages.Grow(5000, false)
	owner, _ := pages.Adopt()
	c.Flush(0)
	owner.Link(0, 1, space.Probation)
	owner.Release()
	pages.Release()
	expect(t, "bytes of large values", c.heap.Usage().Large, 0)
}

func TestAMovedItemStillExpires(t *testing.T) {
	clock := new(testClock)
	c := open(t, Options{Memory: 2 << 20, Clock: clock})
	fill(c, "brief", 0, 100, 100, 50)
	read(c, "brief", 0, 100)
	fill(c, "scan", 0, 3000, 1000, 0)
	clock.advance(time.Minute)
	c.tick()
	expect(t, "reclaimed", c.Stats().Reclaimed, 100)
}

func TestAnUpdateReplacesAnExpiredLargeValue(t *testing.T) {
	c, value := open(t, Options{Memory: 2 << 20}), make([]byte, 9000)
	run(c, Op{Kind: Set, Key: []byte("k"), Value: value, TTL: -1})
	r, err := transact(c, nil, Op{Kind: Add, Key: []byte("k"), Value: value})
	if s := c.Stats(); err != nil || r[0].Status != OK || s.Items != 1 || s.Bytes > 2*9000 {
		t.Errorf("%v, %v, %d items in %d bytes", err, r[0].Status, s.Items, s.Bytes)
	}
}

func TestCleaningSparesTheItemThatAsksForIt(t *testing.T) {
	c := open(t, Options{Memory: 2 << 20})
	next := 0
	for ; c.Stats().Evictions == 0; next++ {
		fill(c, "k", next, next+1, 1000, 0)
	}
	for range 100 {
		oldest := 0
		for held(c, "k", oldest, oldest+1) == 0 {
			oldest++
		}
		if r := run(c, Op{Kind: Append, Key: key("k", oldest), Value: make([]byte, 2500)})[0]; r.Status != OK {
			t.Fatalf("an append to the oldest item: %v", r.Status)
		}
		c.Delete(string(key("k", oldest)))
		fill(c, "k", next, next+9, 1000, 0)
		next += 9
	}
}

func TestAnAppendSeesAReplacementOfItsBase(t *testing.T) {
	c, k := open(t, Options{Memory: 2 << 20}), []byte("k")
	run(c, Op{Kind: Set, Key: k, Value: make([]byte, 5000)})
	b := Batch{Ops: []Op{{Kind: Append, Key: k, Value: []byte("tail")}}}
	b.bind(c)
	b.prepare()
	b.dispatch()
	c.supply(&b.txn, &b.Ops[0], b.lane)
	run(c, Op{Kind: Set, Key: k, Value: valueOf(k, 5000)})
	c.Do(&b)
	v, _ := c.Get("k")
	expect(t, "the new value, extended", bytes.Equal(v, append(valueOf(k, 5000), "tail"...)), true)
}

func TestCloseWaitsForTheCopyOfAGet(t *testing.T) {
	value := make([]byte, 1<<20)
	for range 20 {
		c, err := New(Options{Memory: 4 << 20})
		if err != nil {
			t.Fatal(err)
		}
		expect(t, "set", c.Set("k", value, 0), nil)
		reading, done := make(chan struct{}, 1), make(chan struct{})
		go func() {
			defer close(done)
			for found := true; found; _, found = c.Get("k") {
				select {
				case reading <- struct{}{}:
				default:
				}
			}
		}()
		for range 3 {
			<-reading
		}
		if err := c.Close(); err != nil {
			t.Error(err)
			c.Delete("k")
		}
		<-done
	}
}

func TestABatchTakesNothingAlongFromAClosedCache(t *testing.T) {
	o := Options{Dispatch: dispatch.Options{Mode: dispatch.Affinity, Device: emulator(t, devices.EmulatorOptions{})}}
	closed, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	b, ready := new(Batch), make(chan struct{})
	for i := range 100 {
		b.Add(Set, key("k", i))
	}
	if closed.Submit(b, func() { close(ready) }) {
		<-ready
	}
	expect(t, "close", closed.Close(), nil)
	b.Reset()

	c := open(t, Options{Memory: 2 << 20})
	for i := range 100 {
		b.Add(Set, key("k", i))
	}
	c.Do(b)
	expect(t, "items", held(c, "k", 0, 100), 100)
}

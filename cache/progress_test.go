package cache

import (
	"errors"
	"fmt"
	"sync"
	"testing"
)

// These tests put the cache where a call could run for ever, or give up with memory to be had.

// storeAll runs an Update that gives up by itself when its attempts are past all reason.
func storeAll(c *Cache, prefix string, n, size int) error {
	attempts, value := 0, make([]byte, size)
	return c.Update(func(tx *Tx) error {
		if attempts++; attempts > 1000 {
			return errors.New("a thousand attempts")
		}
		for i := range n {
			tx.Do(&Op{Kind: Set, Key: fmt.Append(nil, prefix, i), Value: value})
		}
		return nil
	})
}

func TestAnUpdateEndsBesideHoldsOfAnySize(t *testing.T) {
	for size := 800 << 10; size <= 1<<20; size += 16 << 10 {
		c := open(t, Options{Memory: 2 << 20})
		op := Op{Kind: Set, Key: []byte("held")}
		c.Reserve(&op, size)
		if err := storeAll(c, "k", 1, 1<<20); err != nil && !errors.Is(err, ErrNoMemory) {
			t.Errorf("beside a hold of %d bytes: %v", size, err)
		}
		op.Pages.Release()
	}
}

func TestAnUpdateEndsInAFullIndex(t *testing.T) {
	oneClient(t)
	for _, noEvict := range []bool{false, true} {
		c := open(t, Options{Memory: 2 << 20, NoEvict: noEvict})
		each(c, "", 0, 45_000, func(k []byte) Op { return Op{Kind: Set, Key: k[11:]} })
		for round := range 20 {
			if err := storeAll(c, string(rune('a'+round)), MaxTxOps, 0); err != nil && (!noEvict || !errors.Is(err, ErrNoMemory)) {
				t.Fatalf("round %d, NoEvict %v: %v", round, noEvict, err)
			}
		}
	}
}

func TestAnUpdateInOnePartitionFindsSlots(t *testing.T) {
	oneClient(t)
	for _, memory := range []int64{2 << 20, 32 << 20, 64 << 20} {
		c := open(t, Options{Memory: memory})
		fill(c, "large", 0, int(memory/100_000), 100_000, 0)
		c.tick()
		attempts := 0
		err := c.Update(func(tx *Tx) error {
			if attempts++; attempts > 1000 {
				return errors.New("a thousand attempts")
			}
			for i, n := 0, 0; n < MaxTxOps; i++ {
				if k := key("k", i); c.layout.partitionOf(c.hash(k)) == 0 {
					tx.Do(&Op{Kind: Set, Key: k})
					n++
				}
			}
			return nil
		})
		expect(t, "error", err, nil)
	}
}

func TestAHeldVictimIsPassedOver(t *testing.T) {
	c := open(t, Options{Memory: 8 << 20})
	fill(c, "slow", 0, 1, 1<<20, 0)
	p := hold(c, key("slow", 0))
	defer p.Release()
	fill(c, "used", 0, 65, 100_000, 0)
	read(c, "used", 0, 65)
	expect(t, "status", receive(c, Op{Kind: Set, Key: key("new", 0), Value: make([]byte, 1<<20)}).Status, OK)
	if err := c.SetLimit(2 << 20); err != nil {
		t.Fatal(err)
	}
	c.tick()
	expect(t, "blocks allowed", c.heap.CurrentLimit(), 2<<20>>c.layout.Shift)
}

// Its open segments alone could fill it.
func TestTheLeastLimitStillServes(t *testing.T) {
	oneClient(t)
	for _, memory := range []int64{128 << 20, 512 << 20} {
		c := open(t, Options{Memory: memory})
		if err := c.SetLimit(memory / 64); err != nil {
			t.Fatal(err)
		}
		c.tick()
		expect(t, "small items stored", fill(c, "small", 0, 20_000, 500, 0), 20_000)
		expect(t, "medium", fill(c, "medium", 0, 300, 5000, 0), 300)
		expect(t, "large", fill(c, "large", 0, 2, 1<<20, 0), 2)
		if err := storeAll(c, "k", 500, 4000); err != nil && (memory > 128<<20 || !errors.Is(err, ErrNoMemory)) {
			t.Errorf("a transaction of 2 MB in %d bytes: %v", c.Limit(), err)
		}
	}
}

// The value is larger than a partition, and no page of it is touched.
func TestAnUploadLeavesTheIndexesRoomToStart(t *testing.T) {
	oneClient(t)
	c := open(t, Options{Memory: 2 << 30, MaxValue: 100 << 20})
	op := Op{Kind: Set, Key: []byte("upload")}
	expect(t, "reserved", c.Reserve(&op, 100<<20), true)
	defer op.Pages.Release()
	expect(t, "items stored meanwhile", fill(c, "k", 0, 1000, 10, 0), 1000)
}

// Blocks that small items have left must be privatized, and each store may find that another has just done it.
func TestConcurrentStoresFindTheFreeMemory(t *testing.T) {
	oneClient(t)
	for _, noEvict := range []bool{false, true} {
		c := open(t, Options{Memory: 16 << 20, NoEvict: noEvict})
		for range 4 {
			fill(c, "small", 0, 5500, 3000, 0)
			for c.Flush(0); c.heap.DropFlushed(); {
			}
			evictions := c.Stats().Evictions
			var wg sync.WaitGroup
			for client := range 4 {
				wg.Go(func() { expect(t, "stored", fill(c, "large", 100*client, 100*client+100, 30_000, 0), 100) })
			}
			wg.Wait()
			expect(t, "evictions", c.Stats().Evictions, evictions)
			c.Flush(0)
		}
	}
}

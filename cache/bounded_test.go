package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
)

// These tests count the bytes that a request moves, since its time cannot be tested.

// mostMoved is the most that any one of n requests moved.
func mostMoved(c *Cache, n int, request func(i int)) (most uint64) {
	for i, before := 0, c.Stats().Moved; i < n; i++ {
		request(i)
		after := c.Stats().Moved
		most, before = max(most, after-before), after
	}
	return most
}

func TestFlushTouchesAWordAPartition(t *testing.T) {
	oneClient(t)
	c := open(t, Options{Memory: 256 << 20, Dispatch: dispatch.Options{Device: emulator(t, devices.EmulatorOptions{})}})
	fill(c, "k", 0, 100_000, 10, 0)
	shipped := func() uint64 {
		// Check reads the device's replica, but sends it only what has changed.
		if err := c.Check(); err != nil {
			t.Fatal(err)
		}
		return c.Stats().Region.BytesToDevice
	}
	before := shipped()
	c.Flush(0)
	if n := shipped() - before; n > uint64(c.layout.Partitions)*1024 || held(c, "k", 0, 100_000) != 0 {
		t.Errorf("a flush wrote %d bytes", n)
	}
}

func TestFlushedMemoryIsUsedAgain(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		for round, size := range []int{10, 20_000, 1000, 10, 300_000} {
			n := 3 << 20 / (size + 90)
			fill(c, "k", 0, n, size, 0)
			expect(t, fmt.Sprint("held in round ", round), held(c, "k", 0, n), n)
			c.Flush(0)
		}
		expect(t, "evictions", c.Stats().Evictions, 0)
	})
}

func TestASetDoesNotLapACacheOfUsedItems(t *testing.T) {
	oneClient(t)
	c := open(t, Options{MaxValue: 32 << 20})
	fill(c, "old", 0, 66_000, 1000, 0)
	read(c, "old", 0, 66_000)
	if most := mostMoved(c, 300, func(i int) { fill(c, "new", i, i+1, 1000, 0) }); most == 0 || most > 3<<20 {
		t.Errorf("a set moved %d bytes", most)
	}
}

func TestAHotStartOfTheLogIsNotSacrificed(t *testing.T) {
	oneClient(t)
	c := open(t, Options{})
	fill(c, "hot", 0, 20_000, 1000, 0)
	read(c, "hot", 0, 20_000)
	fill(c, "scan", 0, 120_000, 1000, 0)
	expect(t, "hot items held", held(c, "hot", 0, 20_000), 20_000)
}

func TestWithoutEvictionADeleteMakesRoomAtOnce(t *testing.T) {
	oneClient(t)
	for _, size := range []int{100, 1000, 10_000} {
		c := open(t, Options{Memory: 16 << 20, NoEvict: true})
		n := 17 << 20 / size
		stored, rng := fill(c, "k", 0, n, size, 0), rand.New(rand.NewPCG(1, 1))
		victims := rng.Perm(stored * 9 / 10)
		most := mostMoved(c, 300, func(i int) {
			if !c.Delete(string(key("k", victims[i]))) || fill(c, "n", i, i+1, size, 0) != 1 {
				t.Fatalf("size %d: no room after delete %d", size, i)
			}
		})
		if most > 4<<blockShift || stored == n {
			t.Errorf("size %d: a delete and a set moved %d bytes", size, most)
		}
	}
}

func TestWithoutEvictionExpiredItemsMakeRoomAtOnce(t *testing.T) {
	oneClient(t)
	for _, size := range []int{0, 100, 10_000} { // short of slots, of segments and of pages
		clock := new(testClock)
		c := open(t, Options{Memory: 8 << 20, NoEvict: true, Clock: clock})
		n := 9 << 20 / (size + 40)
		stored := fill(c, "old", 0, n, size, 5)
		clock.advance(6 * time.Second)
		expect(t, "stored after they expired", fill(c, "new", 0, stored*9/10, size, 0), stored*9/10)
		expect(t, "the cache was full", stored < n, true)
	}
}

// fillFirstPartition sets n new keys, all in its first shard or all outside it.
func fillFirstPartition(c *Cache, prefix string, inShard bool, n, size int, ttl TTL) int {
	next := 0
	return each(c, prefix, 0, n, func([]byte) Op {
		return Op{Kind: Set, Key: keyInFirstPartition(c, prefix, inShard, &next), Value: make([]byte, size), TTL: ttl}
	})
}

func keyInFirstPartition(c *Cache, prefix string, inShard bool, next *int) []byte {
	for {
		*next++
		if k := key(prefix, *next); c.layout.partitionOf(c.hash(k)) == 0 && (c.layout.shardOf(c.hash(k)) == 0) == inShard {
			return k
		}
	}
}

// One shard fills here while its partition stays nearly empty, so nothing sweeps ahead of need.
func TestExpiredItemsMakeRoomInAFullShard(t *testing.T) {
	oneClient(t)
	for _, noEvict := range []bool{true, false} {
		clock := new(testClock)
		c := open(t, Options{Memory: 4 << 20, NoEvict: noEvict, Clock: clock})
		slots := c.layout.maxSets * ways
		fillFirstPartition(c, "brief", true, slots/2, 0, 5)
		fillFirstPartition(c, "lasting", true, slots*2/5, 0, 0)
		clock.advance(6 * time.Second)
		expect(t, "stored after half expired", fillFirstPartition(c, "new", true, slots*2/5, 0, 0), slots*2/5)
		expect(t, "evictions", c.Stats().Evictions, 0)
	}
}

func TestAnUpdateOnAFullShardDoesNotWaitForSweepsElsewhere(t *testing.T) {
	oneClient(t)
	clock := new(testClock)
	c := open(t, Options{Memory: 32 << 20, Clock: clock})
	fillFirstPartition(c, "lasting", true, c.layout.maxSets*ways*11/10, 0, 0)
	fillFirstPartition(c, "brief", false, 2*mostLacks*c.layout.BlockSize()/1000, 1000, 5)
	clock.advance(6 * time.Second)
	for i, next := 0, 0; i < 10; i++ {
		k := keyInFirstPartition(c, "new", true, &next)
		if err := c.Update(func(tx *Tx) error { tx.Do(&Op{Kind: Set, Key: k}); return nil }); err != nil {
			t.Fatal(err)
		}
	}
}

func TestScatteredExpiredItemsGoBeforeLiveOnes(t *testing.T) {
	oneClient(t)
	clock := new(testClock)
	c, i := open(t, Options{Memory: 8 << 20, Clock: clock}), 0
	each(c, "old", 0, 40_000, func(k []byte) Op {
		i++
		return Op{Kind: Set, Key: k, Value: make([]byte, 300), TTL: TTL(5 + 1000*min(i%7, 1))}
	})
	clock.advance(6 * time.Second)
	before := c.Stats().Evictions
	fill(c, "new", 0, 2000, 300, 0)
	expect(t, "evictions while a seventh has expired", c.Stats().Evictions, before)
}

func TestAnUpdateInAFullCacheTakesFewAttempts(t *testing.T) {
	oneClient(t)
	for _, size := range []int{32, 100, 1000} {
		c := open(t, Options{Memory: 32 << 20})
		fill(c, "old", 0, 40_000, 1000, 0)
		attempts, alone := 0, c.Stats().Region.CPUSerial
		err := c.Update(func(tx *Tx) error {
			attempts++
			for i := range 1000 {
				tx.Do(&Op{Kind: Set, Key: key("new", i), Value: make([]byte, size)})
			}
			return nil
		})
		// Only a transaction that writes more than the guest can buffer runs alone.
		if alone = c.Stats().Region.CPUSerial - alone; err != nil || attempts > 6 || alone > uint64(size/500) || held(c, "new", 0, 1000) != 1000 {
			t.Errorf("size %d: %v after %d attempts, %d of them alone", size, err, attempts, alone)
		}
	}
}

func TestTheIndexFollowsTheItems(t *testing.T) {
	oneClient(t)
	c := open(t, Options{Memory: 32 << 20})
	if most := mostMoved(c, 6000, func(i int) { fill(c, "k", 100*i, 100*i+100, 10, 0) }); most > 4<<20 {
		t.Errorf("a batch moved %d bytes", most)
	}
	tiny := c.Stats()
	fill(c, "large", 0, 5000, 10_000, 0)
	c.tick()
	if large := c.Stats(); tiny.Evictions != 0 || tiny.IndexBytes < 5<<20 || large.IndexBytes > 512<<10 {
		t.Errorf("an index of %d bytes after %d evictions, and then of %d", tiny.IndexBytes, tiny.Evictions, large.IndexBytes)
	}
}

// The index needs blocks that hold large values, and one of those stays held.
func TestTheIndexGrowsPastWhatIsInItsWay(t *testing.T) {
	oneClient(t)
	c := open(t, Options{Memory: 4 << 20})
	fill(c, "large", 0, 1200, 10_000, 0)
	var holds []Pages
	for i := 1199; i > 900; i -= 6 {
		holds = append(holds, hold(c, key("large", i)))
	}
	fill(c, "tiny", 0, 100_000, 0, 0)
	expect(t, "the latest held, beside the holds", held(c, "tiny", 99_900, 100_000), 100)
	for i := range holds {
		if k := key("large", 1199-6*i); !bytes.Equal(contentsOf(&holds[i]), valueOf(k, 10_000)) {
			t.Errorf("%s changed", k)
		}
		holds[i].Release()
	}
	fill(c, "tiny", 100_000, 300_000, 0, 0)
	expect(t, "items once they are released", c.Stats().Items > 70_000, true)
}

func TestItemsSeesEachLastingKeyOnce(t *testing.T) {
	c := open(t, Options{Memory: 8 << 20})
	const lasting = 5000
	fill(c, "lasting", 0, lasting, 100, 0)
	var wg sync.WaitGroup
	seen, i := map[string]int{}, 0
	for it := range c.Items(true) {
		seen[string(it.Key)]++
		// Enough to resize the index many times, and to compact every segment.
		if i++; i%50 == 0 && i < 5000 {
			wg.Wait()
			from := i
			wg.Go(func() {
				fill(c, "passing", 8*from, 8*from+400, 10, 0)
				fill(c, "lasting", from-50, from, 100+from%7*4, 0)
				fill(c, "churn", 0, 40, 1000+from%9*100, 0)
			})
		}
	}
	wg.Wait()
	for i := range lasting {
		if n := seen[string(key("lasting", i))]; n != 1 {
			t.Fatalf("key %d was seen %d times", i, n)
		}
	}
}

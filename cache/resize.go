package cache

import (
	"math"
	"math/bits"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// The index takes what its items need, and more while memory is free: a sparse
// one finds most keys in one line. It changes size a few shards at a time, as
// segments are opened and evicted.
const (
	// The part of its slots that an index should fill, where it can afford to.
	sparsestLoad, sparseLoad = 0.3, 0.6
	// fullLoad is the part that the largest index may fill.
	fullLoad = 0.9
	// Two choices of eight ways can fill a shard to nearly 1, so it has room for
	// this many standard deviations more than the mean number of keys.
	spread, packing = 4.5, 0.98
	// Beyond what it needs, it may take one part in these of the free memory, or of all.
	freeShare, limitShare = 8, 128
	leastSets             = 4
	// Large values abound when they have one part in this many of the memory.
	largeShare = 16

	// Transactions that one call may spend on resizing.
	usualSteps, shrinkSteps, urgentSteps = 16, 2, 64
)

// bounds is the range of sets that a partition's shards should have.
type bounds struct{ low, high int }

func (b bounds) middle() int { return (b.low + b.high + 1) / 2 }

// boundsFor returns the bounds for so many items in a partition, beside so many free bytes in all.
func (c *Cache) boundsFor(items, free int) bounds {
	l := &c.layout
	n := float64(items) / float64(l.shards)
	slack := float64(max(free/freeShare, int(c.limit.Load())/limitShare) / l.Partitions / l.shards)
	afford := (n*slotSize + slack) / setSize
	low := max((n+spread*math.Sqrt(n))/ways/packing, min(n/ways/sparseLoad, 0.8*afford), leastSets)
	high := max(1.06*low+2, min(n/ways/sparsestLoad, afford))
	return bounds{min(int(math.Ceil(low)), l.maxSets), min(int(high), l.maxSets)}
}

func (c *Cache) bounds(partition, extraItems int) bounds {
	return c.boundsFor(c.census.Load().items(partition)+extraItems, max(c.heap.Available(), 0)<<c.layout.Shift)
}

func (c *Cache) peekShape(partition int) shape {
	return shape(c.region.View().Peek(c.layout.header(partition)))
}

// tuneOpened looks at the index of each partition that the writers have opened a segment for.
func (c *Cache) tuneOpened(cpu, device *space.Writer, lane int, now seconds) {
	if device.Opened != 0 {
		c.deviceInserts.Store(true)
	}
	opened := cpu.Opened | device.Opened
	if opened == 0 {
		return
	}
	cpu.Opened, device.Opened = 0, 0
	for ; opened != 0 && !c.restoring.Load(); opened &= opened - 1 {
		p := bits.TrailingZeros64(uint64(opened))
		c.tune(p, c.bounds(p, 0), usualSteps, lane, now)
		if c.peekShape(p).wide() == c.layout.maxSets {
			c.keepSlots(p, lane, now)
		}
	}
}

// keepSlots evicts for an index that can grow no more, or with eviction off closes it to new keys.
func (c *Cache) keepSlots(partition, lane int, now seconds) {
	l := &c.layout
	full := func() bool { return float64(c.census.Load().items(partition)) >= fullLoad*float64(l.partitionSlots()) }
	for e, more := newEffort(0), true; more && full() && e.below(2*mercifulEffort); {
		k := c.cleanerFor(lane, now)
		e.spent += blobsPerSegment
		more = k.sweepDue(partition) || !c.noEvict && k.evict(partition, space.SmallOnly, e.mercy(), &e)
		k.mu.Unlock()
	}
	if bit := uint64(1) << partition; c.noEvict && full() {
		c.fullIndexes.Or(bit)
	} else if c.noEvict {
		c.fullIndexes.And(^bit)
	}
}

func (c *Cache) slotsFull(hash uint64) bool {
	return c.fullIndexes.Load()>>c.layout.partitionOf(hash)&1 != 0
}

// tune takes up to so many steps towards the bounds, and reports whether it took any.
func (c *Cache) tune(partition int, b bounds, steps, lane int, now seconds) (changed bool) {
	l := &c.layout
	for range steps {
		s := c.peekShape(partition)
		rows := s.wide()
		if s.narrow() < b.low && s.cursor() == 0 {
			rows = b.middle()
		} else if s.narrow() >= b.low && rows <= b.high {
			break
		}
		missing := l.indexBlocks(rows) - c.heap.IndexBlocks(partition)
		if missing > 0 && c.heap.Available() <= 0 && !c.restoring.Load() && !c.freeBlocks(1, lane, anywhere, now) {
			break
		}
		k := c.cleanerFor(lane, now)
		c.resizing[partition].Lock()
		progressed := k.resize(partition, b)
		c.resizing[partition].Unlock()
		k.mu.Unlock()
		if !progressed {
			break
		}
		changed = true
	}
	return changed
}

// shrinkIndex follows evictions, which may leave an index too large. It never waits.
func (k *cleaner) shrinkIndex(partition int) (changed bool) {
	c := k.host.Cache
	b, s := c.bounds(partition, 0), c.peekShape(partition)
	if s.wide() <= b.high || s.narrow() < b.low || !c.resizing[partition].TryLock() {
		return false
	}
	defer c.resizing[partition].Unlock()
	for range shrinkSteps {
		changed = k.resize(partition, b) || changed
	}
	return changed
}

// trimIndexes shrinks any index that is too large, and reports whether one was.
func (k *cleaner) trimIndexes() bool {
	for range k.txn.Partitions {
		if k.shrinkIndex(k.nextTrim) {
			return true
		}
		k.nextTrim = (k.nextTrim + 1) % k.txn.Partitions
	}
	return false
}

// resize takes one step, and reports whether it got anywhere. The caller holds
// the partition's resizing lock, so only a flush can change its shape meanwhile.
func (k *cleaner) resize(partition int, b bounds) bool {
	c := k.host.Cache
	l, from := &c.layout, c.peekShape(partition)
	narrow, wide, cursor := from.narrow(), from.wide(), from.cursor()
	grows := narrow < b.low
	switch {
	case grows && cursor == 0:
		wide = b.middle()
	case !grows && (wide <= b.high || c.crowding.Load() > 0):
		return false
	case cursor == 0:
		narrow, cursor = b.middle(), l.shards
	}
	if have := c.heap.IndexBlocks(partition); have < l.indexBlocks(wide) {
		k.growIndex(partition)
		return c.heap.IndexBlocks(partition) > have
	}

	count, first, sets := max(shardSets/wide, 1), cursor, wide
	if grows {
		count = min(count, l.shards-cursor)
		cursor += count
	} else {
		count = min(count, cursor)
		first, sets, cursor = cursor-count, narrow, cursor-count
	}
	if cursor == l.shards || cursor == 0 {
		narrow, wide, cursor = sets, sets, 0
	}
	if !k.rebuild(partition, from, newShape(from.generation(), narrow, wide, cursor), first, count, nil) {
		return false
	}
	if cursor == 0 {
		c.trimIndex(partition, wide)
	}
	return true
}

func (c *Cache) trimIndex(partition, rows int) {
	l := &c.layout
	had, keep := c.heap.IndexBlocks(partition), l.indexBlocks(rows)
	if c.heap.TrimIndex(partition, keep); had > keep && (c.limit.Load() < c.memory || c.leanRecency.Load()) {
		c.trimRecency(partition, rows)
	}
}

// trimRecency needs the partition's resizing lock.
func (c *Cache) trimRecency(partition, rows int) {
	l := &c.layout
	first := partition * l.partitionSlots()
	c.recency.release(first+rows*l.shards*ways, first+l.partitionSlots())
}

// makeWayForLarge gives back the recency of slots that do not exist, once large
// values abound. In huge pages even a small index keeps the whole table resident,
// and those values' accounts need that share of the memory.
func (c *Cache) makeWayForLarge() {
	if c.leanRecency.Load() || int64(c.heap.Usage().Large) < c.memory/largeShare {
		return
	}
	c.leanRecency.Store(true)
	for p := range c.layout.Partitions {
		c.resizing[p].Lock()
		c.trimRecency(p, c.peekShape(p).wide())
		c.resizing[p].Unlock()
	}
}

// growIndex gives the index its next block, and moves away what is in that.
func (k *cleaner) growIndex(partition int) {
	heap := k.host.heap
	switch o := heap.GrowIndex(partition, &k.visit); {
	case o.Segment != nil:
		k.empty(o.Segment, spareAll)
	case o.Pages:
		k.moved.Add(uint64(heap.ClearPages(o)))
	}
}

// makeSlot frees a slot for a key whose eighteen sets were full. It reports
// false if that would take evicting, and eviction is off.
func (c *Cache) makeSlot(hash uint64, lane int, now seconds) bool {
	l := &c.layout
	p, number := l.partitionOf(hash), l.shardOf(hash)
	if c.slotsFull(hash) {
		c.keepSlots(p, lane, now)
		return !c.slotsFull(hash)
	}
	had := c.peekShape(p).sets(number)
	grown := func(b bounds) bool {
		for steps := 0; c.peekShape(p).sets(number) <= had && (steps < urgentSteps || had == 0); steps++ {
			if c.peekShape(p).narrow() >= b.low || !c.tune(p, b, 1, lane, now) {
				break
			}
		}
		return c.peekShape(p).sets(number) > had
	}
	if !c.restoring.Load() && grown(c.bounds(p, 0)) || had > 0 && c.rearrange(hash, lane, now) {
		return true
	}
	if low := max(had+1+had/32, leastSets); low <= l.maxSets && grown(bounds{low, low}) {
		return true
	}
	if had == 0 || c.restoring.Load() {
		return false
	}
	if freed := c.sweepFor(hash, lane, now); freed || c.noEvict {
		return freed
	}
	k := c.cleanerFor(lane, now)
	defer k.mu.Unlock()
	k.evictFromSets(hash)
	return true
}

// sweepFor removes expired items until a key's shard has a slot for it, with a
// bounded effort, and reports whether it has.
func (c *Cache) sweepFor(hash uint64, lane int, now seconds) bool {
	segments := hopefulEffort
	if c.noEvict {
		segments = 2 * mercifulEffort
	}
	for range segments {
		k := c.cleanerFor(lane, now)
		swept := k.sweepDue(c.layout.partitionOf(hash))
		if k.mu.Unlock(); !swept || c.rearrange(hash, lane, now) {
			return swept
		}
	}
	return false
}

// makeSlots frees many slots in a key's partition: by a quarter more sets, or
// else by evicting. It reports false if it can do neither.
func (c *Cache) makeSlots(hash uint64, lane int, now seconds) bool {
	l := &c.layout
	p := l.partitionOf(hash)
	had := c.peekShape(p).sets(l.shardOf(hash))
	if sets := min(max(had+1+had/4, leastSets), l.maxSets); sets > had && c.tune(p, bounds{sets, sets}, urgentSteps, lane, now) {
		return true
	}
	k, e := c.cleanerFor(lane, now), newEffort(0)
	defer k.mu.Unlock()
	if swept := k.sweepDue(p); swept || c.noEvict {
		return swept
	}
	k.evict(p, space.SmallOnly, spareUsed, &e)
	return true
}

// rearrange rebuilds a key's shard at its size, with a slot left free for the key.
func (c *Cache) rearrange(hash uint64, lane int, now seconds) bool {
	k, p := c.cleanerFor(lane, now), c.layout.partitionOf(hash)
	defer k.mu.Unlock()
	c.resizing[p].Lock()
	defer c.resizing[p].Unlock()
	s := c.peekShape(p)
	return s.sets(c.layout.shardOf(hash)) == 0 || k.rebuild(p, s, s, c.layout.shardOf(hash), 1, &hash)
}

// widen readies every index for a transaction that inserts up to n keys.
func (c *Cache) widen(n, lane int, now seconds) (changed bool) {
	for p := range c.layout.Partitions {
		b := c.bounds(p, n/c.layout.Partitions)
		changed = c.peekShape(p).narrow() < b.low && c.tune(p, b, urgentSteps, lane, now) || changed
	}
	return changed
}

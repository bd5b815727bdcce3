package cache

import (
	"cmp"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// Restore stores an item as Items described it, perhaps in another cache. Size
// and Footprint are ignored. Later CAS values will be above the item's.
func (c *Cache) Restore(it Item) Status {
	c.raiseCAS(it.CAS)
	return c.one(restoreOp(&it, false)).Status
}

func (c *Cache) raiseCAS(to uint64) {
	// A client may have chosen a value so high that the counter would soon wrap.
	const highest = 1 << 63
	for last := c.lastCAS.Load(); last < to && to < highest && !c.lastCAS.CompareAndSwap(last, to); {
		last = c.lastCAS.Load()
	}
}

// recentMark, beside an item's marks in a restoring Op.Initial, earns it a lap.
const recentMark = 1 << 8

func restoreOp(it *Item, recent bool) Op {
	return Op{
		Kind: Set, Modifiers: SetCAS | restoring, Key: it.Key, Value: it.Value, Flags: it.Flags, NewCAS: it.CAS,
		TTL: restoredTTL(it), Initial: uint64(restoredMarks(it, recent)), Delta: uint64(restoredIdle(it)),
	}
}

func restoredMarks(it *Item, recent bool) uint16 {
	if recent {
		return uint16(it.Marks) | recentMark
	}
	return uint16(it.Marks)
}

func restoredIdle(it *Item) uint32 { return uint32(min(max(it.Idle/time.Second, 0), 1<<32-1)) }

func restoredTTL(it *Item) TTL {
	if it.Expires.IsZero() {
		return 0
	}
	return max(TTL(it.Expires.Unix()), maxRelative+1)
}

// restoredWord is the recency that an item had in another cache.
func restoredWord(op *Op, now seconds) uint32 {
	word := (uint32(now) - uint32(min(op.Delta, uint64(now)))) << secondsShift
	if Mark(op.Initial)&Fetched != 0 {
		word |= fetchedBit | 1
	}
	if op.Initial&recentMark != 0 {
		word |= 1
	}
	return word
}

// RestoreAll is Restore for all the items of a cache, into an empty one that
// nothing else is using yet. With the same options it loses none. If they do not
// all fit, it keeps the most recently used.
//
// It ranges over items up to three times. The first time it needs only the
// length of a value, which is Size if Value is nil.
func (c *Cache) RestoreAll(items iter.Seq[Item]) {
	c.restoring.Store(true)
	c.heap.Overdraw(true)
	defer c.restoring.Store(false)
	defer c.heap.Overdraw(false)

	s := c.survey(items)
	cut, median, share := s.cut(c)
	mayAllFit := c.fits(s.items, s.bytes, c.layout.Overdraft)
	if mayAllFit {
		share = 1
	}
	var faulting sync.WaitGroup
	defer faulting.Wait()
	faulting.Go(func() { c.populate(int(share * float64(s.packed))) })
	if !c.presize(&s, share) {
		return
	}
	c.restoreSome(items, func(r rank) bool { return r.compare(cut) <= 0 }, median)
	if mayAllFit && cut != oldest {
		c.restoreSome(items, func(r rank) bool { return r.compare(cut) > 0 }, median)
	}
}

// rank orders items from the most recently used. Idle times are whole seconds,
// so within one a read counts as later than a write, and a CAS value orders writes.
type rank struct {
	idle   time.Duration
	unread bool
	cas    uint64
}

var oldest = rank{idle: 1<<63 - 1, unread: true}

func rankOf(it *Item) rank { return rank{it.Idle, it.Marks&Fetched == 0, it.CAS} }

func (r rank) compare(other rank) int {
	switch {
	case r.idle != other.idle:
		return cmp.Compare(r.idle, other.idle)
	case r.unread == other.unread:
		return cmp.Compare(other.cas, r.cas)
	case r.unread:
		return 1
	}
	return -1
}

// survey is what a first look at the items found.
type survey struct {
	items, bytes int // as if they packed without a gap
	packed       int // bytes, as they usually pack
	byPartition  [maxPartitions]int
	sample       []sampled
}

type sampled struct {
	rank
	bytes int
}

const surveySample = 1 << 15

func (c *Cache) survey(items iter.Seq[Item]) (s survey) {
	l := &c.layout
	var highest uint64
	var asPacked [largestItem/itemAlign + 1]int // by footprint, to spare each item two divisions
	for it := range items {
		size := max(len(it.Value), it.Size)
		if size > l.maxValue || len(it.Key) > MaxKeyLen {
			continue
		}
		head := item{cas: it.CAS, flags: it.Flags, keyLen: len(it.Key), bodyLen: size}
		if l.alwaysTimed || !it.Expires.IsZero() {
			head.bits = headTimed
		}
		pages := 0
		if size > MaxInline {
			head.bodyLen, pages = windowSize, c.heap.PageBytes(size)
		}
		inBlock := &asPacked[head.footprint()/itemAlign]
		if *inBlock == 0 {
			*inBlock = l.BlockSize() / (l.BlockSize() / head.footprint())
		}
		packed := *inBlock + pages
		s.items, s.bytes, s.packed = s.items+1, s.bytes+head.footprint()+pages, s.packed+packed
		s.byPartition[l.partitionOf(c.hash(it.Key))]++
		if len(s.sample) < surveySample {
			s.sample = append(s.sample, sampled{rankOf(&it), packed})
		} else if i := rand.IntN(s.items); i < surveySample {
			s.sample[i] = sampled{rankOf(&it), packed}
		}
		if it.CAS < 1<<63 {
			highest = max(highest, it.CAS)
		}
	}
	c.raiseCAS(highest)
	return s
}

// fits reports whether so many items of so many bytes fit, with some blocks more or less.
func (c *Cache) fits(items, bytes, extraBlocks int) bool {
	l := &c.layout
	index := l.Partitions * l.indexBlocks(c.boundsFor(items/l.Partitions, 0).low)
	slots := float64(l.Partitions * l.partitionSlots())
	return float64(items) <= (fullLoad+0.02)*slots && index+bytes>>l.Shift <= c.heap.CurrentLimit()+extraBlocks
}

// cut returns the last rank that is sure to fit, the middle one of those, and their share of all.
func (s *survey) cut(c *Cache) (last, median rank, share float64) {
	if len(s.sample) == 0 {
		return oldest, oldest, 1
	}
	slices.SortFunc(s.sample, func(a, b sampled) int { return a.compare(b.rank) })
	margin := -2 * c.layout.Partitions
	if c.fits(s.items, s.packed, margin) {
		return oldest, s.sample[len(s.sample)/2].rank, 1
	}
	if len(s.sample) < s.items {
		margin -= c.layout.Limit / 100 // for the sample's error
	}
	total, sum, n := 0, 0, 0
	for _, it := range s.sample {
		total += it.bytes
	}
	for ; n < len(s.sample); n++ {
		sum += s.sample[n].bytes
		if !c.fits(s.items*(n+1)/len(s.sample), int(float64(s.packed)*float64(sum)/float64(total)), margin) {
			break
		}
	}
	n = max(n, 1)
	return s.sample[n-1].rank, s.sample[n/2].rank, float64(n) / float64(len(s.sample))
}

// presize gives each index its final size, unless the cache is closed.
func (c *Cache) presize(s *survey, share float64) bool {
	if !c.enter(0) {
		return false
	}
	defer c.leave(0)
	l, now := &c.layout, c.begin(false).now
	free := max(c.heap.Available()<<l.Shift-int(share*float64(s.packed+s.items*slotSize)), 0)
	for p := range l.Partitions {
		sets := c.boundsFor(int(share*float64(s.byPartition[p])), free).low
		for c.tune(p, bounds{sets, sets}, urgentSteps, 0, now) {
		}
	}
	return true
}

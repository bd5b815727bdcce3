package cache

import (
	"runtime"
	"time"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// Memory is won back in steps, by whoever lacks it. A step deals with one
// segment or one large value, and takes the first of these that it can:
//
//  1. Free something from before a flush.
//  2. Compact a segment that is at least a quarter dead.
//  3. Remove a segment's expired items.
//  4. Close the gaps between large values.
//  5. Compact a segment that is at least a sixteenth dead, while the heap is
//     frugal. With eviction off, compact one that is dead at all.
//  6. Evict, and spare what has been used.
//
// Steps 3 to 6 may win little, so a request's effort is bounded.
const (
	goodYield   = 4
	frugalYield = 16

	// By segments walked: a request stops looking for dead bytes, then looks for
	// victims at random, and at last evicts whatever it meets.
	tidyEffort, orderlyEffort, mercifulEffort = 40, 56, 72
	// For its first few steps it hopes for a segment that has wholly expired.
	hopefulEffort = 8
	// effortPerBlock is added to those for each block of a large value.
	effortPerBlock = 3
	// blobsPerSegment is how many large values it takes to look at for the cost of one segment.
	blobsPerSegment = 32

	// A request gives up when it has found nothing to clean this many times in a row.
	mostMisses = 2000
	// After this many, it looks in every queue.
	orderlyMisses = 32
	anywhere      = -1 // as a partition
)

// effort is what one request has spent on cleaning.
type effort struct {
	spent  int // in large values looked at
	misses int
}

func newEffort(blocks int) effort { return effort{spent: -blocks * effortPerBlock * blobsPerSegment} }

func (e *effort) below(segments int) bool { return e.spent < segments*blobsPerSegment }

func (e *effort) mercy() mercy {
	if e.below(mercifulEffort) {
		return spareUsed
	}
	return spareNone
}

// supply gets an operation what its last run lacked. It reports false if there is no memory for that.
func (c *Cache) supply(t *txn, op *Op, lane int) bool {
	switch l := t.lack; l.what {
	case wantPages:
		return c.stage(t, op, lane)
	case wantSlot:
		return c.makeSlot(t.hash, lane, t.now)
	default:
		home := t.partitionOf(t.hash)
		for e := newEffort(0); ; {
			if room, ok := c.heap.Take(&t.host.writer, home, l.queue, l.bytes); ok {
				c.heap.Settle(room, 0)
				return true
			}
			if !c.clean(lane, home, t.now, &e) {
				return false
			}
		}
	}
}

// awaitHolds follows a failure of supply, and reports whether to try again. The
// cache's own calls hold large values only while they copy them, so those holds
// are worth waiting for, and a user's are not. A batch that lends never waits:
// its caller may be an event loop.
func (b *Batch) awaitHolds(giveUp *time.Time) bool {
	const poll, longest = 200 * time.Microsecond, 10 * time.Second
	c, t, op := b.cache, &b.txn, &b.Ops[b.stopped]
	if b.lends() || c.noEvict || c.restoring.Load() || t.lack.what == wantSlot {
		return false
	}
	b.host.staged.abandon() // or two could wait for each other
	need := 0
	if op.writeKind() == kindCPUOnly {
		need = op.valueLen()
	}
	if t.lack.found && t.found.paged() && !op.displaces() {
		need += t.found.size
	}
	if giveUp.IsZero() {
		*giveUp = time.Now().Add(longest)
	}
	for c.heap.WillFit(need) && time.Now().Before(*giveUp) {
		if time.Sleep(poll); c.heap.Fits(need) {
			return true
		}
	}
	return false
}

// freeBlocks cleans until n blocks are available, and reports whether they are.
func (c *Cache) freeBlocks(n, lane, home int, now seconds) bool {
	for e := newEffort(n - 1); c.heap.Available() < n; {
		if !c.clean(lane, home, now, &e) {
			return false
		}
	}
	return true
}

// readyDeviceRoom cleans a little ahead of need while the device inserts, since
// its rooms are taken where nothing can be cleaned.
func (c *Cache) readyDeviceRoom(lane int, now seconds) {
	if c.deviceInserts.Load() && c.deviceInserts.Swap(false) {
		c.freeBlocks(min(c.layout.Partitions, c.layout.Limit/128+1, c.heap.Freeable()), lane, anywhere, now)
	}
}

// cleanerFor returns a cleaner, locked.
func (c *Cache) cleanerFor(lane int, now seconds) *cleaner {
	n := len(c.cleaners)
	k := &c.cleaners[lane%n]
	for i := 1; !k.mu.TryLock(); i++ {
		if k = &c.cleaners[(lane+i)%n]; i == n {
			k.mu.Lock()
			break
		}
	}
	k.lane, k.txn.now = lane, now
	return k
}

// clean takes one step, and reports false if there is no point in another.
func (c *Cache) clean(lane, home int, now seconds, e *effort) bool {
	// Where holds leave no block to be freed, evicting would only empty the cache.
	if c.restoring.Load() || c.heap.Holding() && !c.heap.Fits(0) {
		return false
	}
	k := c.cleanerFor(lane, now)
	progressed := k.step(home, e)
	k.mu.Unlock()
	if progressed {
		// Others who lack memory get their turn during a long request.
		if e.misses = 0; e.spent%(16*blobsPerSegment) == 0 {
			runtime.Gosched()
		}
		return true
	}
	// What could be cleaned is busy: with another cleaner, a room or a hold.
	e.misses++
	if c.noEvict && !c.othersCleaning() {
		return e.misses == 1 && c.heap.Available() > 0 // another may have just freed a block
	}
	if e.misses > mostMisses/2 {
		time.Sleep(time.Millisecond)
	} else {
		runtime.Gosched()
	}
	return e.misses < mostMisses
}

func (c *Cache) othersCleaning() bool {
	for i := range c.cleaners {
		if c.cleaners[i].cleaning.Load() {
			return true
		}
	}
	return c.keeper.cleaner.cleaning.Load()
}

func (k *cleaner) step(home int, e *effort) (progressed bool) {
	c, v := k.host.Cache, &k.visit
	heap, blockSize := c.heap, c.layout.BlockSize()
	tidy := e.below(tidyEffort) || c.noEvict
	e.spent += blobsPerSegment
	switch {
	case heap.DropFlushed():
		return true
	case heap.Deadest(home, blockSize/goodYield, v):
		return k.empty(v, spareAll)
	case c.noEvict && heap.Deadest(home, 1, v):
		return k.empty(v, spareAll)
	case e.below(hopefulEffort) && k.sweepDue(home):
		return true
	case tidy && k.closeGaps():
		return true
	case tidy && heap.Frugal() && heap.Deadest(home, blockSize/frugalYield, v):
		return k.empty(v, spareAll)
	case tidy && k.sweepDue(home):
		return true
	case c.noEvict:
		return k.trimIndexes()
	case e.misses >= orderlyMisses:
		return k.evict(home, space.AnyQueue, e.mercy(), e)
	case e.below(orderlyEffort):
		return k.evict(home, space.InOrder, spareUsed, e)
	case e.below(mercifulEffort):
		return k.evict(home, space.AtRandom, spareUsed, e)
	default:
		return k.evict(home, space.InOrder, spareNone, e)
	}
}

func (k *cleaner) closeGaps() bool {
	moved, freed := k.host.heap.CloseGaps(k.host.noEvict)
	k.moved.Add(uint64(moved))
	return freed
}

// costOf is the effort of judging a victim. Its step was charged for a whole segment.
func (k *cleaner) costOf(victim *space.Victim, how space.Search) int {
	switch lru := k.host.recency.ordered(); {
	case victim.Segment == nil && lru:
		return 1 // giving up early would spoil the order
	case victim.Segment == nil:
		return 4 // for its cache misses
	case how == space.AtRandom && lru:
		return blobsPerSegment / 4 // only one in eight is old enough, and the next resort evicts even the newest
	}
	return blobsPerSegment
}

func (k *cleaner) evict(home int, how space.Search, m mercy, e *effort) (progressed bool) {
	victim, ok := k.host.heap.Coldest(home, how, &k.visit)
	if !ok {
		return false
	}
	if k.victim, k.spared, k.lost = victim, (space.Tally{}), (space.Tally{}); k.host.recency.ordered() {
		k.sampleAges()
	}
	if e.spent -= blobsPerSegment - k.costOf(&victim, how); victim.Segment == nil {
		progressed, home = k.evictLarge(victim, m), k.txn.partitionOf(victim.Hash)
	} else {
		home = victim.Segment.Home
		progressed = k.empty(victim.Segment, m)
	}
	k.host.heap.Judged(&victim, k.spared, k.lost)
	k.shrinkIndex(home)
	return progressed
}

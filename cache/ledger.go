package cache

import "github.com/hetmcached/hetmcached/cache/internal/space"

// ledger makes the host's accounts of final operations: recency, the heap and
// the counts. It sums what it can until close.
type ledger struct {
	cache  *Cache
	lane   int
	now    seconds
	census *census

	hits, misses, uses, stored, reclaimed, unfetched uint64
	bytes, owed                                      int
}

func (c *Cache) openLedger(lane int, now seconds) ledger {
	return ledger{cache: c, lane: lane, now: now, census: c.census.Load()}
}

// settle accounts for an operation, and completes its result.
func (l *ledger) settle(op *Op, s *opState) {
	if s.changed {
		l.change(op, s)
	}
	if s.use == fetched {
		l.hits, l.uses = l.hits+1, l.uses+1
		l.cache.recency.fetch(&op.Result, s.slot, l.now)
	} else {
		if op.Kind == Get && !op.has(NoBump) && (op.Result.Status == NotFound || s.use == vivified) {
			l.misses++
		}
		if s.use != unused {
			l.cache.recency.record(op, &s.effect, l.now)
			l.uses++
		}
	}
	// Last: until then no cleaner looks at the new item's recency.
	if s.room.Size > 0 {
		placed := 0
		if s.changed && s.placed > 0 {
			placed = int(s.placed)
			l.owed += int(s.room.Size) - placed
		}
		l.cache.heap.Settle(s.room, placed)
		s.room.Size = 0
	}
}

func (l *ledger) change(op *Op, s *opState) {
	heap := l.cache.heap
	if op.Result.Marks&Expired != 0 {
		l.reclaim(s.slot)
	}
	if s.use >= overwritten {
		l.stored++
	}
	if s.use >= inserted {
		heap.Inserted(s.hash, max(int(s.placed), int(op.Result.Size)))
	}
	if s.expiry != never {
		heap.Expect(s.addr, uint32(s.expiry))
	}
	l.replace(s.hash, s.generation, s.unlinked, s.dropped, int(s.placed))
	if s.unlinked != 0 && (s.placed == 0 || op.Result.Marks&Expired != 0) {
		l.owed += itemSpan(s.unlinked)
	}
}

// reclaim counts an expired item that was in the slot.
func (l *ledger) reclaim(slot int) {
	if l.reclaimed++; l.cache.recency.get(slot)&fetchedBit == 0 {
		l.unfetched++
	}
}

// replace accounts for an item that left the index, one that entered it, or both.
func (l *ledger) replace(hash uint64, generation uint32, unlinked uint64, dropped space.Ref, placed int) {
	items, bytes := min(placed, 1), placed
	if unlinked != 0 {
		l.cache.heap.Kill(itemAddr(unlinked), itemSpan(unlinked))
		items, bytes = items-1, bytes-itemSpan(unlinked)
	}
	if dropped != 0 {
		l.cache.heap.Unlink(dropped)
	}
	l.count(hash, generation, items, bytes)
}

func (l *ledger) count(hash uint64, generation uint32, items, bytes int) {
	if generation != l.census.generation {
		return // a flush has come since
	}
	if l.bytes += bytes; items != 0 {
		l.census.lanes[l.lane].items[l.cache.layout.partitionOf(hash)].Add(int64(items))
	}
}

func (l *ledger) close() {
	c := l.cache
	if c.recency.ordered() {
		c.recency.advance(l.uses, c.items)
	}
	if l.hits > 0 {
		c.lanes[l.lane].hits.Add(l.hits)
	}
	if l.misses > 0 {
		c.lanes[l.lane].misses.Add(l.misses)
	}
	if l.stored > 0 {
		c.lanes[l.lane].stored.Add(l.stored)
	}
	if l.bytes != 0 {
		l.census.lanes[l.lane].bytes.Add(int64(l.bytes))
	}
	if l.reclaimed > 0 {
		c.lanes[l.lane].reclaimed.Add(l.reclaimed)
		c.lanes[l.lane].unfetched.Add(l.unfetched)
	}
	if l.owed > 0 {
		c.heap.Owe(l.owed)
	}
}

func (c *Cache) items() int { return c.census.Load().allItems(c.layout.Partitions) }

// undo gives back what a run of an operation took from the host, for one that
// did not count.
func (c *Cache) undo(s *opState) {
	if s.room.Size > 0 {
		c.heap.Settle(s.room, 0)
		s.room.Size = 0
	}
	s.unpin()
}

func (s *opState) unpin() {
	if s.pin.Held() {
		s.pin.Release()
		s.pin = space.Hold{}
	}
}

// queueFor returns the queue of a small item, or of a large value.
func (c *Cache) queueFor(hash uint64, found bool) space.Queue {
	if found {
		return space.Probation
	}
	return c.heap.QueueFor(hash)
}

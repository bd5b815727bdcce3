package cache

import (
	"errors"

	"github.com/hetmcached/hetmcached/hetm"
)

var (
	errNeedsSweep = errors.New("cache: expired items must go before live ones")
	errNoRoom     = errors.New("cache: no room can be made")
)

// cleaner makes room, on the CPU, by taking items off an arena's tail. Dead and
// expired ones vanish. A live one is copied to the head if the arena has enough
// dead bytes to win back, or if its uses have left it credit for another lap;
// otherwise it is evicted. That is LRU as a clock with counters approximates it.
//
// One cleaner serves one operation, a step per transaction.
type cleaner struct {
	swept     int // bytes taken off tails so far
	protected uint32
	protects  bool
	homeOnly  bool         // do not make room in another partition instead
	spared    []sparedItem // to be charged if the step commits
}

type sparedItem struct {
	slot, price uint32
}

const (
	// Compacting an arena with a share d of dead bytes copies 1/d bytes for each
	// one won. Below one part in deadShare, evicting is the lesser evil.
	deadShare = 16
	// Another partition's arena must have this share to spare before it is
	// compacted for a guest, since spilling ties partitions together.
	spareShare = 4
	// A step is a short transaction, yet frees enough for many later writes.
	stepItems = 128
	stepCopy  = 24 << 10
	stepFree  = 64 << 10
)

func (c *cleaner) reset() { c.swept, c.protects, c.homeOnly = 0, false, false }

// plan picks the ring to clean, and whether live items may be evicted.
func (c *cleaner) plan(t *txn, n need) (r ring, evict bool, err error) {
	home := t.readRing(n.partition)
	// Two laps that have not made room never will: the slack is in pieces.
	if home.items+n.slots <= t.maxItems && c.swept < 2*t.arenaSize {
		own, spare := t.arenaSize/deadShare, t.arenaSize/spareShare
		if t.host.noEvict {
			own, spare = 0, 0
		}
		if home.slack() >= n.bytes+own {
			return home, false, nil
		}
		for i := 1; i < t.partitions && !c.homeOnly; i++ {
			if r := t.readRing((n.partition + i) % t.partitions); r.slack() >= n.bytes+spare {
				return r, false, nil
			}
		}
	}
	switch {
	case t.host.sweeper.due(n.partition, t.now):
		return home, false, errNeedsSweep
	case t.host.noEvict || home.empty() && home.items+n.slots <= t.maxItems:
		return home, false, errNoRoom
	}
	return home, true, nil
}

// candidate is an item near the tail.
type candidate struct {
	hash    uint64
	size    int
	expired bool
}

// step cleans towards n.
func (c *cleaner) step(t *txn, n need) error {
	r, evict, err := c.plan(t, n)
	if err != nil {
		return err
	}
	if evict && r.empty() {
		t.evictSpilled(&r)
		return nil
	}
	goal := n.bytes + min(t.arenaSize/128, stepFree)
	if r.partition != n.partition {
		goal = max(goal, t.spillRoom(n.bytes))
	}
	// Clients that keep every item in use must not keep a writer waiting for ever.
	merciless := c.swept > 5*t.arenaSize
	satisfied := func() bool { return r.room() >= n.bytes && (!evict || r.items+n.slots <= t.maxItems) }

	meanSize := 1 + r.live/max(r.items, 1)
	var window [32]candidate
	var seen, copied, evicted, reclaimed int
	enough := func() bool {
		return copied > stepCopy || satisfied() && (seen >= stepItems || r.room() >= goal && r.items+stepItems <= t.maxItems)
	}
	for first := true; !r.empty() && (first || !enough()); {
		for _, it := range c.lookAhead(t, &r, window[:0], goal) {
			if !first && enough() {
				break
			}
			first = false
			from := t.arena(r.partition) + r.tail
			r.pop(it.size)
			seen++
			c.swept += it.size
			s, live := t.slotOf(it.hash, from)
			if !live {
				continue
			}
			r.live -= it.size
			protected := c.protects && c.protected == s.number
			if !it.expired && (!evict || !merciless && (protected || t.host.recency.credit(s.number) > 0)) {
				to := t.arena(r.partition) + r.push(it.size)
				t.copyWithin(to, from, it.size)
				t.tx.Store(s.addr, slotWord(tagOf(it.hash), to, it.size))
				copied += it.size
				if evict {
					c.spared = append(c.spared, sparedItem{s.number, c.price(t, it.size, meanSize)})
				}
				continue
			}
			t.tx.Store(s.addr, 0)
			t.countItems(&r, t.partitionOf(it.hash), -1)
			if it.expired {
				reclaimed++
			} else {
				evicted++
			}
		}
	}
	t.writeRing(&r)
	if evicted+reclaimed > 0 {
		t.tx.Reduce(t.header(r.partition)+headerEvictions, hetm.Add, int64(evicted))
		t.tx.Reduce(t.header(r.partition)+headerReclaimed, hetm.Add, int64(reclaimed))
	}
	return nil
}

// evictSpilled frees slots of a full index whose items are all in other arenas.
// It takes the least recently used item of each of some sets.
func (t *txn) evictSpilled(r *ring) {
	start, evicted := t.firstSet(t.hash).index+r.items, 0
	for i := 0; i < t.sets && evicted < stepItems; i++ {
		s := set{r.partition, (start + i) % t.sets}
		line := t.readSet(s, 0)
		var victim vacancy
		for way := range ways {
			t.preferIdler(&victim, t.slot(s, way), wayOf(line, way))
		}
		if victim.evicts() {
			t.evict(victim, r.partition)
			evicted++
		}
	}
}

// price is what a lap costs an item: half of a use at the mean size, and more
// for a larger one, whose room would hold several. It doubles for each eighth of
// the arena that this operation has swept in vain, which bounds its wait.
func (c *cleaner) price(t *txn, size, meanSize int) uint32 {
	price := min(max(useCredit/2*size/meanSize, 1), 2*useCredit)
	return uint32(price) << min(8*c.swept/t.arenaSize, 6)
}

// lookAhead reads the items in about the next span bytes of the ring, and
// prefetches what deciding on them needs.
func (c *cleaner) lookAhead(t *txn, r *ring, window []candidate, span int) []candidate {
	view := t.host.region.View()
	end := min(r.oldestEnd(), r.tail+span)
	for at := r.tail; at < end && len(window) < cap(window); {
		var it item
		hash := t.host.hash(t.readStart(r, at, &it))
		window = append(window, candidate{hash, it.footprint(), it.expired(t.now)})
		at += it.footprint()
		first := t.firstSet(hash)
		for _, s := range [2]set{first, t.otherSet(first, tagOf(hash))} {
			view.Prefetch(t.setAddr(s))
			t.host.recency.prefetch(t.slot(s, 0).number)
		}
	}
	return window
}

// readStart decodes the item at an offset in the ring, and returns its key.
func (t *txn) readStart(r *ring, at int, it *item) (key []byte) {
	const usual = 64 // enough for most headers and keys
	addr, b := t.arena(r.partition)+at, t.scratch[scratchItem:]
	t.tx.Read(addr, b[:min(usual, r.size-at)])
	head := it.decode(b)
	if end := head + it.keyLen; end > usual {
		t.tx.Read(addr+usual, b[usual:end])
	}
	return b[head : head+it.keyLen]
}

// slotOf finds the slot that points to the item at addr. A dead item has none.
func (t *txn) slotOf(hash uint64, addr int) (slot, bool) {
	s := t.firstSet(hash)
	for range 2 {
		line := t.readSet(s, 0)
		for way := range ways {
			if itemAddr(wayOf(line, way)) == addr {
				return t.slot(s, way), true
			}
		}
		s = t.otherSet(s, tagOf(hash))
	}
	return slot{}, false
}

// settle charges the items that the step copied. It is called last
// in a transaction, so that an attempt that is cut short ages nothing.
func (c *cleaner) settle(r recency) {
	for _, it := range c.spared {
		r.charge(it.slot, it.price)
	}
	c.spared = c.spared[:0]
}

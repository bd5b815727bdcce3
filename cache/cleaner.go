package cache

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/hetm"
)

// cleaner walks segments, on the CPU, a few KiB in each transaction. An item is
// live if a slot points to it. All of a cleaner's methods need its lock.
type cleaner struct {
	hints hetm.Hints
	caretaker
	lane     int
	cleaning atomic.Bool

	visit        space.Visit
	walking      walking
	walkStep     func(hetm.Tx) error // made once, so that a walk allocates nothing
	window       [largestItem + itemHeadMax]byte
	met          []met
	tooOld       uint16 // under LRU, the age in ticks from which an item is evicted
	victim       space.Victim
	spared, lost space.Tally // of the victim
	rebuilt      rebuild
	soonest      seconds // expiry of what a sweep has left
	nextTrim     int

	evictions, unfetched, timed, moved atomic.Uint64
}

// mercy is which live items a walk keeps.
type mercy uint8

const (
	spareNone mercy = iota
	spareUsed
	spareAll
	leaveAll // and in their places
)

// met is an item that a transaction of the cleaner has met.
type met struct {
	item
	at, keyAt int // in the window
	hash      uint64

	fate       fate
	generation uint32
	slot       int // its number
	slotAddr   int
	word       uint64
	ref        space.Ref
	size       int
	room       space.Room
}

func (it *met) bytes() int { return max(itemSpan(it.word), it.size) }

type fate uint8

const (
	dead fate = iota
	left
	copied
	expired
	evicted
)

func (k *cleaner) init(c *Cache) {
	k.caretaker.init(c)
	k.host.writer.Cleaning = true
	k.walkStep = func(tx hetm.Tx) error {
		k.txn.tx = tx
		k.giveBack()
		w := &k.walking
		w.next = k.read(w.Visit, w.at, w.mercy)
		return k.judge(w.Visit, w.at, w.mercy, w.to)
	}
}

// empty takes every item out of a segment, and frees it. It reports false if
// there was no room for those to be spared.
func (k *cleaner) empty(v *space.Visit, m mercy) bool {
	k.cleaning.Store(true)
	defer k.cleaning.Store(false)
	heap := k.host.heap
	if !k.walk(v, m) {
		heap.Leave(v)
		return false
	}
	heap.Free(v)
	return true
}

// sweepRate is how many items a second sweeps may visit, over the whole cache: a
// few percent of a core.
const sweepRate = 1 << 20

// sweepDue removes a segment's expired items, and reports whether any segment was due.
func (k *cleaner) sweepDue(home int) bool {
	c, v := k.host.Cache, &k.visit
	if !c.heap.Due(home, uint32(k.txn.now), v) {
		return false
	}
	k.cleaning.Store(true)
	defer k.cleaning.Store(false)
	k.soonest = never
	k.walk(v, leaveAll)
	if k.soonest != never {
		rest := 1 + seconds(c.census.Load().items(v.Home)*c.layout.Partitions/sweepRate)
		c.heap.Expect(v.Addr, uint32(max(k.soonest, k.txn.now+rest)))
	}
	c.heap.Leave(v)
	return true
}

func (k *cleaner) walk(v *space.Visit, m mercy) bool {
	w := &k.walking
	if *w = (walking{Visit: v, mercy: m, to: v.Queue}); m == spareUsed && !k.host.recency.ordered() {
		w.to = space.Main
	}
	for w.at = v.Skip(0); w.at < v.Size; w.at = w.next {
		if k.worker.Do(k.walkStep) != nil {
			k.giveBack()
			return false
		}
		k.account(m, false)
	}
	return true
}

// walking is where a walk has got to.
type walking struct {
	*space.Visit
	mercy    mercy
	to       space.Queue // of the items that it copies
	at, next int         // offsets of this transaction's first item and the next one's
}

// giveBack returns the rooms of a run that did not count, the latest first.
func (k *cleaner) giveBack() {
	for i := len(k.met) - 1; i >= 0; i-- {
		if room := k.met[i].room; room.Size > 0 {
			k.host.heap.Settle(room, 0)
		}
	}
	k.met = k.met[:0]
}

// read lists the whole items in a window of the segment, starts loading what it
// takes to judge them, and returns the offset of the next.
func (k *cleaner) read(v *space.Visit, from int, m mercy) (next int) {
	t, c := &k.txn, k.host.Cache
	n, view := min(v.Size-from, largestItem), c.region.View().Gather(&k.hints)
	defer k.hints.Flush()
	t.tx.Read(v.Addr+from, k.window[:n])
	for ahead := from + n; ahead < min(v.Size, from+n+largestItem); ahead += hetm.LineSize {
		view.Prefetch(v.Addr + ahead)
	}
	at := 0
	for ; at < n; at = v.Skip(from+at) - from {
		var it item
		keyAt := at + it.decode(k.window[at:])
		end := aligned(keyAt + it.keyLen + it.bodyLen)
		if end > n && at > 0 {
			break
		}
		if m != leaveAll || it.expired(t.now) {
			hash := c.hash(k.window[keyAt : keyAt+it.keyLen])
			k.met = append(k.met, met{item: it, at: at, keyAt: keyAt, hash: hash})
			s := t.peekShard(view, hash)
			for _, index := range [2]int{s.firstIndex(tagOf(hash)), s.secondIndex(tagOf(hash))} {
				if view.Prefetch(s.setAddr(index)); m == spareUsed {
					c.recency.hint(&k.hints, s.number(s.setAddr(index)))
				}
			}
			if m <= spareUsed {
				c.heap.PrefetchGhost(&k.hints, hash)
			}
		} else if it.expiry != never && (k.soonest == never || it.expiry < k.soonest) {
			k.soonest = it.expiry
		}
		at = end
	}
	return from + at
}

// judge removes or copies the live items that read listed.
func (k *cleaner) judge(v *space.Visit, from int, m mercy, to space.Queue) error {
	t := &k.txn
	if err := k.sentence(v, from, m, to); err != nil {
		return err
	}
	for i := range k.met {
		switch it := &k.met[i]; it.fate {
		case dead:
		case copied:
			t.tx.Write(it.room.Addr, k.window[it.at:it.at+itemSpan(it.word)])
			t.tx.Store(it.slotAddr, slotWord(tagOf(it.hash), it.room.Addr, itemSpan(it.word)))
		default:
			t.tx.Store(it.slotAddr, 0)
		}
	}
	return nil
}

// sentence gives each item its fate, and starts loading all that those will write.
func (k *cleaner) sentence(v *space.Visit, from int, m mercy, to space.Queue) error {
	t, c := &k.txn, k.host.Cache
	view := c.region.View().Gather(&k.hints)
	defer k.hints.Flush()
	for i := range k.met {
		it := &k.met[i]
		it.generation = t.locate(it.hash).generation()
		t.eachTagged(tagOf(it.hash), func(addr int, word uint64) bool {
			if itemAddr(word) == v.Addr+from+it.at {
				it.slotAddr, it.word = addr, word
			}
			return it.slotAddr == 0
		})
		if it.slotAddr == 0 {
			continue
		}
		if it.slot, it.size = t.shard.number(it.slotAddr), it.bodyLen; it.paged() {
			w := decodeWindow(k.window[it.keyAt+it.keyLen:])
			it.ref, it.size = w.Ref, int(w.Size)
		}
		view.Claim(it.slotAddr, slotSize)
		if it.fate = k.fateOf(it, m); it.fate != copied {
			continue
		}
		var ok bool
		it.room, ok = c.heap.Take(&k.host.writer, v.Home, to, itemSpan(it.word))
		if !ok || it.room.Generation != it.generation {
			return errLacks
		}
		view.Claim(it.room.Addr, int(it.room.Size))
	}
	return nil
}

func (k *cleaner) fateOf(it *met, m mercy) fate {
	switch r := &k.host.recency; {
	case it.expired(k.txn.now):
		return expired
	case m == spareNone:
		return evicted
	case m > spareUsed, r.ordered() && r.age(it.slot) < k.tooOld, !r.ordered() && r.laps(it.slot) > 0:
		return copied
	}
	return evicted
}

// account tells the host of a transaction that has committed.
func (k *cleaner) account(m mercy, keepsSegment bool) {
	c := k.host.Cache
	ledger := c.openLedger(k.lane, k.txn.now)
	var moved int
	var evictions evictionCounts
	for i := range k.met {
		switch it := &k.met[i]; it.fate {
		case copied, left:
			if m == spareUsed {
				c.recency.charge(it.slot, k.victim.Queue == space.Probation)
				k.spared.Items, k.spared.Bytes = k.spared.Items+1, k.spared.Bytes+it.bytes()
			}
			if it.fate == left {
				continue
			}
			if it.expiry != never {
				c.heap.Expect(it.room.Addr, uint32(it.expiry))
			}
			c.heap.Settle(it.room, int(it.room.Size))
			moved += int(it.room.Size)
		case expired:
			ledger.replace(it.hash, it.generation, it.word, it.ref, 0)
			ledger.reclaim(it.slot)
			ledger.owed += itemSpan(it.word)
		case evicted:
			k.noteEviction(it, &evictions)
			k.lost.Items, k.lost.Bytes = k.lost.Items+1, k.lost.Bytes+it.bytes()
			if c.heap.Bury(it.hash, k.victim.Epitaph); keepsSegment || it.ref != 0 {
				ledger.replace(it.hash, it.generation, it.word, it.ref, 0)
			} else { // its segment is about to be freed
				ledger.count(it.hash, it.generation, -1, -itemSpan(it.word))
			}
		}
	}
	ledger.close()
	k.met = k.met[:0]
	k.moved.Add(uint64(moved))
	if evictions.all > 0 {
		k.evictions.Add(evictions.all)
		k.unfetched.Add(evictions.unfetched)
		k.timed.Add(evictions.timed)
		if c.evictedIdle.Load() != evictions.idle {
			c.evictedIdle.Store(evictions.idle)
		}
	}
}

type evictionCounts struct {
	all, unfetched, timed uint64
	idle                  uint32 // of the last
}

func (k *cleaner) noteEviction(it *met, counts *evictionCounts) {
	c := k.host.Cache
	idle, marks := c.recency.describe(it.slot, k.txn.now)
	counts.all, counts.idle = counts.all+1, idle
	if marks == 0 {
		counts.unfetched++
	}
	if it.expiry != never {
		counts.timed++
	}
	if fn := c.onEvict.Load(); fn != nil {
		m := c.clock.nowWithWall()
		(*fn)(c.describe(m, &it.item, k.window[it.keyAt:it.keyAt+it.keyLen], it.size, it.slot))
	}
}

// meetFound lists the entry that the transaction has just read.
func (k *cleaner) meetFound(hash uint64, generation uint32, slot int, key []byte) *met {
	t := &k.txn
	e := &t.found
	copy(k.window[:], key)
	k.met = append(k.met[:0], met{item: e.item, hash: hash, generation: generation, slot: t.shard.number(slot), word: e.word, size: e.size})
	if e.paged() {
		k.met[0].ref = e.window.Ref
	}
	return &k.met[0]
}

// evictLarge evicts a large value, unless it is spared. One that is held is
// always spared, since its pages would not come free.
func (k *cleaner) evictLarge(v space.Victim, m mercy) (progressed bool) {
	heap := k.host.heap
	if heap.InUse(v.Ref) {
		return false
	}
	_ = k.do(func(t *txn) error { // it returns only this function's errors
		k.met = k.met[:0]
		generation := t.locate(v.Hash).generation()
		t.eachTagged(tagOf(v.Hash), func(slot int, word uint64) bool {
			if key := t.readEntry(word); t.found.paged() && t.found.window.Ref == v.Ref {
				it := k.meetFound(v.Hash, generation, slot, key)
				if it.fate = k.fateOf(it, m); it.fate == copied {
					it.fate = left
				} else {
					t.tx.Store(slot, 0)
				}
			}
			return len(k.met) == 0
		})
		return nil
	})
	progressed = len(k.met) > 0
	if progressed && k.met[0].fate == left && !k.host.recency.ordered() {
		heap.Promote(v.Ref)
	}
	k.account(m, true)
	return progressed
}

// evictFromSets evicts the least recently used resident of a key's two sets.
// It is the last resort, for a shard that is full and cannot grow.
func (k *cleaner) evictFromSets(hash uint64) {
	_ = k.do(func(t *txn) error { // as above
		k.met = k.met[:0]
		generation, tag := t.locate(hash).generation(), tagOf(hash)
		if t.shard.sets == 0 {
			return nil
		}
		var slot int
		var word uint64
		var last rank
		for which, index := range [2]int{t.shard.firstIndex(tag), t.shard.secondIndex(tag)} {
			line := t.readSet(index, which)
			for way := range ways {
				at, w := t.slotAddr(index, way), wayOf(line, way)
				if w == 0 {
					continue
				}
				t.readEntry(w)
				it := t.host.describe(t.moment, &t.found.item, nil, t.found.size, t.shard.number(at))
				if r := rankOf(&it); word == 0 || r.compare(last) > 0 {
					slot, word, last = at, w, r
				}
			}
		}
		if word != 0 {
			key := t.readEntry(word)
			k.meetFound(t.host.hash(key), generation, slot, key).fate = evicted
			t.tx.Store(slot, 0)
		}
		return nil
	})
	k.account(spareNone, true)
}

// sampleAges sets tooOld to the age of the least recently used eighth of the items.
func (k *cleaner) sampleAges() {
	c := k.host.Cache
	var room [256]uint16
	ages, view := room[:0], c.region.View()
	for tries := 0; len(ages)+ways <= cap(ages) && tries < 512; tries++ {
		s := c.layout.peekShard(view, rand.Uint64())
		for at, end := 0, min(s.sets, 1)*setSize; at < end; at += slotSize {
			if slot := s.setAddr(rand.IntN(s.sets)) + at; view.Peek(slot) != 0 {
				ages = append(ages, c.recency.age(s.number(slot)))
			}
		}
	}
	slices.Sort(ages)
	if k.tooOld = 0; len(ages) > 0 {
		k.tooOld = ages[len(ages)*7/8]
	}
}

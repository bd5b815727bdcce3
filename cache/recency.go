package cache

import (
	"errors"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// use is how an operation bears on an item's recency.
type use uint8

const (
	unused      use = iota
	peeked          // read without a bump
	fetched         // read
	bumped          // wanted, but not read
	counted         // changed by Incr or Decr
	overwritten     // stored over an earlier value
	inserted        // stored under a new key
	vivified        // inserted and read
)

// recency has a word for each slot: the second of its item's last use, whether
// the item has been read since it was stored, and the laps of its queue that
// its uses have earned. Uses that follow a store closely earn none, since a burst
// says little of the future; for that the word also has the item's birth. Under LRU it also has the tick of that last use.
//
// It is outside the region, so that a get writes nothing that could conflict or
// need shipping. Both sides report into this one table when their operations
// commit, so stealing hides no use. It is a hint, and races on it are harmless.
type recency struct {
	words []byte
	ticks []byte // nil unless under LRU
	order *useOrder
	heap  *space.Heap
}

// useOrder is a clock that ticks some hundreds of times while each item is used once.
type useOrder struct {
	tick, uses, period atomic.Uint64
}

const (
	maxLaps      = 3
	fetchedBit   = 4
	birthShift   = 3
	births       = 31 // 1 plus the heap's ticks modulo this, or 0 once the item has earned a lap
	secondsShift = 8  // which leaves 194 days before idle times wrap
	ticksPerTurn = 256
)

func (r *recency) init(heap *space.Heap, slots int, ordered bool) (err error) {
	r.heap = heap
	if r.words, err = mem.Map(4 * slots); err == nil && ordered {
		r.order = new(useOrder)
		r.ticks, err = mem.Map(2 * slots)
	}
	return err
}

func (r *recency) close() (err error) {
	for _, table := range [][]byte{r.words, r.ticks} {
		if table != nil {
			err = errors.Join(err, mem.Unmap(table))
		}
	}
	return err
}

// release gives back the memory of slots that no longer exist.
func (r *recency) release(from, to int) {
	if mem.Release(r.words, 4*from, 4*(to-from)); r.ordered() {
		mem.Release(r.ticks, 2*from, 2*(to-from))
	}
}

func (r *recency) ordered() bool                { return r.order != nil }
func (r *recency) get(slot int) uint32          { return le.Uint32(r.words[4*slot : 4*slot+4]) }
func (r *recency) set(slot int, word uint32)    { le.PutUint32(r.words[4*slot:4*slot+4], word) }
func (r *recency) prefetch(slot int)            { mem.Prefetch(r.words, 4*slot) }
func (r *recency) hint(h *mem.Hints, slot int)  { mem.Hint(h, r.words, 4*slot) }
func (r *recency) claim(h *mem.Hints, slot int) { mem.HintWrite(h, r.words, 4*slot) }
func (r *recency) laps(slot int) uint32         { return r.get(slot) & maxLaps }

// history is all that the table knows of a slot, to take along when its item moves.
type history struct {
	word uint32
	tick uint16
}

func (r *recency) history(slot int) history {
	h := history{word: r.get(slot)}
	if r.ordered() {
		h.tick = le.Uint16(r.ticks[2*slot:])
	}
	return h
}

func (r *recency) setHistory(slot int, h history) {
	if r.set(slot, h.word); r.ordered() {
		le.PutUint16(r.ticks[2*slot:], h.tick)
	}
}

// age is the ticks since a slot was used, under LRU.
func (r *recency) age(slot int) uint16 { return uint16(r.order.tick.Load()) - r.history(slot).tick }

func (r *recency) advance(uses uint64, items func() int) {
	if o := r.order; uses > 0 && o.uses.Add(uses) >= o.period.Load() {
		o.uses.Store(0)
		o.period.Store(uint64(items()) / ticksPerTurn)
		o.tick.Add(1)
	}
}

// charge takes a lap from an item that was spared, or all of them if it leaves probation.
func (r *recency) charge(slot int, all bool) {
	if word := r.get(slot); all {
		r.set(slot, word&^maxLaps)
	} else {
		r.set(slot, word-min(word&maxLaps, 1))
	}
}

func idleFor(word uint32, now seconds) uint32 {
	// An operation that read the clock later may have come first.
	const skew = 1 << 10
	return max((uint32(now+skew)-word>>secondsShift)%(1<<(32-secondsShift)), skew) - skew
}

// shield keeps an item that is being changed, and so may be next to go, from
// being evicted before record hears of it.
func (r *recency) shield(slot int) {
	if word := r.get(slot); word&maxLaps == 0 && !r.newborn(word) {
		r.set(slot, word|1)
	}
	r.touch(slot)
}

// birth marks a new item. Until the cache is full every use counts.
func (r *recency) birth() uint32 {
	if ticks, evicting := r.heap.Now(); evicting {
		return (1 + ticks%births) << birthShift
	}
	return 0
}

func (r *recency) newborn(word uint32) bool {
	born := word >> birthShift & births
	if born == 0 {
		return false
	}
	ticks, _ := r.heap.Now()
	return (ticks%births+births+1-born)%births <= 1
}

func (r *recency) touch(slot int) {
	if r.ordered() {
		le.PutUint16(r.ticks[2*slot:], uint16(r.order.tick.Load()))
	}
}

// describe returns a slot's idle time and its Fetched mark.
func (r *recency) describe(slot int, now seconds) (idle uint32, m Mark) {
	word := r.get(slot)
	return idleFor(word, now), fetchedMark(word)
}

func fetchedMark(word uint32) Mark { return Mark(word&fetchedBit) * (Fetched / fetchedBit) }

// complete adds to a read's result what only this table knows.
func (r *recency) complete(res *Result, slot int, now seconds) {
	idle, mark := r.describe(slot, now)
	res.Idle, res.Marks = idle, res.Marks|mark
}

// inBurst reports whether a use follows its item's store too closely to earn a lap.
// Most items have no birth, so callers test for one first and save the call.
func (r *recency) inBurst(old uint32, now seconds) bool {
	return (old^uint32(now)<<secondsShift)>>secondsShift == 0 && r.newborn(old)
}

// fetch is record for a hit, which is most operations.
func (r *recency) fetch(res *Result, slot int, now seconds) {
	old := r.get(slot)
	res.Idle, res.Marks = idleFor(old, now), res.Marks|fetchedMark(old)
	earned := min(old&maxLaps+1, maxLaps)
	if old&(births<<birthShift) != 0 && r.inBurst(old, now) {
		earned = old & (births<<birthShift | maxLaps)
	}
	if word := uint32(now)<<secondsShift | fetchedBit | earned; word != old {
		r.set(slot, word)
	}
	r.touch(slot)
}

// record notes any other committed operation that used a slot.
func (r *recency) record(op *Op, e *effect, now seconds) {
	if e.use == peeked {
		r.complete(&op.Result, e.slot, now)
		return
	}
	if e.changed && e.movedTo != 0 {
		r.setHistory(e.movedTo-1, r.history(e.slot))
	}
	old, word := r.get(e.slot), uint32(now)<<secondsShift
	earned := min(old&maxLaps+1, maxLaps)
	if e.use == overwritten {
		earned = max(old&maxLaps, 1)
	}
	if old&(births<<birthShift) != 0 && r.inBurst(old, now) {
		earned = old & (births<<birthShift | maxLaps)
	}
	switch {
	case op.has(restoring):
		word = restoredWord(op, now)
	case e.use == bumped, e.use == counted:
		word |= old&fetchedBit | earned
	case e.use == overwritten:
		word |= earned
	case e.use == vivified:
		word |= fetchedBit | r.birth()
	default:
		word |= r.birth()
	}
	if word != old {
		r.set(e.slot, word)
	}
	r.touch(e.slot)
}

package cache

import (
	"time"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// trace is what an operation tells the host about how it used the index.
type trace struct {
	slot    uint32
	movedTo uint32 // where the slot's earlier resident went, if moved
	use     use
	moved   bool
	protect bool // it needs room, and cleaning should spare the slot's item
}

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
// the item has been read since it was stored, and how many laps of the arena its
// uses have earned it.
//
// It is outside the region, so that a get writes nothing that could conflict or
// need shipping. Both sides report into this one table when their operations
// commit, so stealing hides no use. It is a hint, and races on it are harmless.
type recency []byte

const (
	maxLaps      = 3
	fetchedBit   = 4
	secondsShift = 3
)

func (r recency) get(slot uint32) uint32 { return le.Uint32(r[4*int(slot):]) }
func (r recency) set(slot, word uint32)  { le.PutUint32(r[4*int(slot):], word) }
func (r recency) prefetch(slot uint32)   { mem.Prefetch(r, 4*int(slot)) }

func (r recency) laps(slot uint32) uint32 { return r.get(slot) & maxLaps }

func (r recency) spendLap(slot uint32) {
	if word := r.get(slot); word&maxLaps > 0 {
		r.set(slot, word-1)
	}
}

// shield keeps an item that was just overwritten in place, and so may be next
// to the tail, from being evicted before record hears of it.
func (r recency) shield(tr *trace) {
	if (tr.use == overwritten || tr.use == counted) && r.laps(tr.slot) == 0 {
		r.set(tr.slot, r.get(tr.slot)|1)
	}
}

// describe returns a slot's idle time and its Fetched mark.
func (r recency) describe(slot uint32, now seconds) (idle uint32, m Mark) {
	word := r.get(slot)
	if word&fetchedBit != 0 {
		m = Fetched
	}
	return uint32(now) - min(word>>secondsShift, uint32(now)), m
}

// complete adds to a read's result what only this table knows.
func (r recency) complete(res *Result, tr *trace, now seconds) {
	if tr.use == peeked || tr.use == fetched {
		var m Mark
		res.Idle, m = r.describe(tr.slot, now)
		res.Marks |= m
	}
}

// record notes a committed operation.
func (r recency) record(tr *trace, now seconds) {
	if tr.use <= peeked {
		return
	}
	old := r.get(tr.slot)
	if tr.moved {
		r.set(tr.movedTo, old)
	}
	word := uint32(now) << secondsShift
	switch laps := old & maxLaps; tr.use {
	case fetched:
		word |= fetchedBit | min(laps+1, maxLaps)
	case bumped, counted:
		word |= old&fetchedBit | min(laps+1, maxLaps)
	case overwritten:
		word |= max(laps, 1)
	case vivified:
		word |= fetchedBit
	}
	if word != old {
		r.set(tr.slot, word)
	}
}

// restore gives a slot the history that its item had in another cache.
func (r recency) restore(slot uint32, now seconds, idle time.Duration, wasFetched bool) {
	ago := min(max(idle/time.Second, 0), time.Duration(now))
	word := (uint32(now) - uint32(ago)) << secondsShift
	if wasFetched {
		word |= fetchedBit | 1
	}
	r.set(slot, word)
}

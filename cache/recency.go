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
// the item has been read since it was stored, and the credit that its uses have
// earned. The cleaner spares an item with credit, and charges it for each lap.
//
// It is outside the region, so that a get writes nothing that could conflict or
// need shipping. Both sides report into this one table when their operations
// commit, so stealing hides no use. It is a hint, and races on it are harmless.
type recency []byte

const (
	useCredit    = 8
	maxCredit    = 63
	fetchedBit   = 64
	secondsShift = 7 // which leaves 388 days before idle times wrap
)

func (r recency) get(slot uint32) uint32 { return le.Uint32(r[4*int(slot):]) }
func (r recency) set(slot, word uint32)  { le.PutUint32(r[4*int(slot):], word) }
func (r recency) prefetch(slot uint32)   { mem.Prefetch(r, 4*int(slot)) }

func (r recency) credit(slot uint32) uint32 { return r.get(slot) & maxCredit }

func (r recency) charge(slot, price uint32) {
	word := r.get(slot)
	r.set(slot, word-min(price, word&maxCredit))
}

func (r recency) idle(slot uint32, now seconds) uint32 {
	// An operation that read the clock later may have come first.
	const skew = 1 << 10
	return max((uint32(now+skew)-r.get(slot)>>secondsShift)%(1<<(32-secondsShift)), skew) - skew
}

// shield keeps an item that was just overwritten in place, and so may be next
// to the tail, from being evicted before record hears of it.
func (r recency) shield(tr *trace) {
	if (tr.use == overwritten || tr.use == counted) && r.credit(tr.slot) == 0 {
		r.set(tr.slot, r.get(tr.slot)|1)
	}
}

// describe returns a slot's idle time and its Fetched mark.
func (r recency) describe(slot uint32, now seconds) (idle uint32, m Mark) {
	if r.get(slot)&fetchedBit != 0 {
		m = Fetched
	}
	return r.idle(slot, now), m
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
	switch credit := old & maxCredit; tr.use {
	case fetched:
		word |= fetchedBit | min(credit+useCredit, maxCredit)
	case bumped, counted:
		word |= old&fetchedBit | min(credit+useCredit, maxCredit)
	case overwritten:
		word |= max(credit, 1)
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

package dispatch

import (
	"math/bits"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
)

const (
	// counterTop is the range of the saturating counters. A state changes only
	// at the far end, so it takes that many more failures than successes to
	// migrate, and as many the other way to return.
	counterTop = 8
	// One job in so many is tried on the device in spite of its history. A
	// conflict may pass, but what was too large will probably be so again.
	probeConflict = 16
	probeCapacity = 64
	// migrationBuffer is how many jobs may be carrying migrated requests. When
	// it is full, work is tried on the device rather than piled on the CPU.
	migrationBuffer = 64
)

// history decides what migrates, after "Migration in Hardware Transactional
// Memory on Asymmetric Multiprocessor". It has a record for each kind of
// transaction in each partition, and learns once per batch, so one lost round
// counts once however many requests it held.
type history struct {
	kinds    []kindHistory
	moved    atomic.Int32 // records that say CPU
	visits   atomic.Uint64
	buffered atomic.Int32
	migrated atomic.Uint64
}

// kindHistory keeps a bit or a counter per partition. Only the controller writes it.
type kindHistory struct {
	onCPU      atomic.Uint64
	byCapacity atomic.Uint64 // the usual cause of failure

	failures, cause                   [64]uint8
	troubled                          uint64 // where failures is not 0
	succeeded, conflicted, overflowed uint64 // in the batch being settled
}

func (h *history) init(kinds int) { h.kinds = make([]kindHistory, kinds) }

func partitionBit(r *Request) uint64 { return 1 << (r.Partition % 64) }

func (h *history) observe(r *Request, status hetm.Status) {
	switch k := &h.kinds[r.Kind]; status {
	case hetm.Committed:
		k.succeeded |= partitionBit(r)
	case hetm.Conflict:
		k.conflicted |= partitionBit(r)
	case hetm.Capacity:
		k.overflowed |= partitionBit(r)
	}
}

// learn folds in what was observed, and counts the records that changed sides.
func (h *history) learn() (out, back uint64) {
	for i := range h.kinds {
		k := &h.kinds[i]
		failed := (k.conflicted | k.overflowed) &^ k.succeeded
		for todo := failed | k.succeeded&k.troubled; todo != 0; todo &= todo - 1 {
			p := bits.TrailingZeros64(todo)
			mask := uint64(1) << p
			if failed&mask != 0 {
				hysteresis(&k.cause[p], &k.byCapacity, mask, k.overflowed&mask != 0)
			}
			if hysteresis(&k.failures[p], &k.onCPU, mask, failed&mask != 0) {
				if failed&mask != 0 {
					out++
				} else {
					back++
				}
			}
			if k.troubled &^= mask; k.failures[p] > 0 {
				k.troubled |= mask
			}
		}
		k.succeeded, k.conflicted, k.overflowed = 0, 0, 0
	}
	if out != back {
		h.moved.Add(int32(out) - int32(back))
	}
	return out, back
}

// hysteresis moves a saturating counter, and reports whether its state flipped.
func hysteresis(counter *uint8, state *atomic.Uint64, mask uint64, up bool) bool {
	if up {
		*counter = min(*counter+1, counterTop)
		return *counter == counterTop && state.Or(mask)&mask == 0
	}
	*counter = max(*counter, 1) - 1
	return *counter == 0 && state.And(^mask)&mask != 0
}

// visit is one job's look at the history. The zero value migrates nothing.
type visit struct {
	*history
	number uint64
}

func (h *history) visit() visit {
	if h.moved.Load() == 0 {
		return visit{}
	}
	return visit{h, h.visits.Add(1)}
}

func (v visit) migrates(r *Request) bool { return v.history != nil && v.consult(r) }

func (v visit) consult(r *Request) bool {
	k, mask := &v.kinds[r.Kind], partitionBit(r)
	if k.onCPU.Load()&mask == 0 {
		return false
	}
	if k.byCapacity.Load()&mask != 0 {
		return v.number%probeCapacity != 0
	}
	return v.number%probeConflict != 0
}

// reserve gets a job a place in the migration buffer, if it has none.
func (h *history) reserve(held *bool) bool {
	if !*held {
		if *held = h.buffered.Add(1) <= migrationBuffer; !*held {
			h.buffered.Add(-1)
		}
	}
	return *held
}

func (h *history) release(held *bool) {
	if *held {
		*held = false
		h.buffered.Add(-1)
	}
}

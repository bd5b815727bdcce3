package hetm

import "github.com/hetmcached/hetmcached/internal/txset"

// guest is a CPU transactional memory, seen from the worker that runs it.
//
// A guest gives opacity among CPU transactions and knows nothing of the device.
// It reports each updating commit through its worker's callbacks: enterCommit
// before it takes a timestamp, and leaveCommit, with the timestamp and the
// lines written, before other transactions can see them.
type guest interface {
	Tx
	begin()
	// commit and every access abandon the attempt by panicking with a cause.
	commit()
	rollback()
	footprint() (reads, writes txset.Spans)
}

// cause is why an attempt ended.
type cause uint8

const (
	finished    cause = iota // nothing left to run
	yielded                  // stepped out of the gate between transactions
	conflicted               // met another CPU transaction
	overflowed               // wrote too much to stay optimistic
	postponed                // wrote during a fenced round
	interrupted              // a panic is under way
)

func newGuest(w *Worker, id int) guest {
	s := stm{
		access: access{worker: w, replica: w.region.replica},
		region: w.region,
		orecs:  w.region.orecs,
		me:     lockedBit | uint64(id),
	}
	switch w.region.opts.Guest {
	case TinySTM:
		s.extends = true
		return &tinySTM{lazy{stm: s}}
	case TL2:
		return &tl2{lazy{stm: s}}
	default:
		s.extends = true
		return &mcRT{stm: s}
	}
}

// access is the state that every guest has.
type access struct {
	worker        *Worker
	replica       []byte
	reads, writes txset.Spans
}

func (a *access) footprint() (reads, writes txset.Spans) { return a.reads, a.writes }

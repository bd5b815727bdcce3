package hetm

import (
	"encoding/binary"
	"fmt"

	"github.com/hetmcached/hetmcached/internal/txset"
)

var le = binary.LittleEndian

// guest is a CPU transactional memory, seen from the worker that runs it.
//
// A guest gives opacity among CPU transactions and knows nothing of the device.
// It reports each updating commit through its worker's callbacks: enterCommit
// before it validates, and leaveCommit, with the lines written, before other
// transactions can see them. Between the two it moves the worker's clock past
// every earlier commit to those lines.
type guest interface {
	Tx
	state() *access
	begin()
	// commit and every access abandon the attempt by panicking with a cause.
	commit()
	rollback()
	// forget drops what it knows of versions, which are starting again.
	forget()
}

// cause is why an attempt ended.
type cause uint8

const (
	finished    cause = iota // nothing left to run
	yielded                  // stepped out of the gate between transactions
	conflicted               // met another CPU transaction
	overflowed               // wrote too much to stay optimistic
	disturbed                // the hardware aborted it for neither reason
	postponed                // wrote during a fenced round
	worn                     // the versions are running out
	refused                  // the region is closed
	interrupted              // a panic is under way
)

func newGuest(w *Worker, id int) guest {
	r := w.region
	if r.opts.Guest == TSX {
		return newTSX(w)
	}
	s := stm{access: access{worker: w}, table: *r.orecs, id: uint64(id), me: lockedBit | uint64(id)}
	switch r.opts.Guest {
	case TinySTM:
		return &tinySTM{lazy{stm: s}}
	case TL2:
		s.shared, s.bracketed = &r.sharedClock, true
		return &tl2{lazy{stm: s}}
	default:
		return &mcRT{stm: s}
	}
}

// access is the state that every guest has.
type access struct {
	// replica is nil while the worker is outside the gate, so the check of an
	// address also catches a Tx that was kept.
	replica       []byte
	reads, writes txset.Spans
	// shortReads is the orecs of reads that are not in reads. Validating by
	// them spares working each out again.
	shortReads []uint32
	reductions txset.Reductions
	worker     *Worker
	// bracketed asks for begin before every transaction, and commit after even
	// one that only read.
	bracketed bool
}

func (a *access) state() *access { return a }

func (a *access) reset() {
	a.reads, a.writes, a.reductions = a.reads[:0], a.writes[:0], a.reductions[:0]
	a.shortReads = a.shortReads[:0]
}

func (a *access) readOnly() bool { return len(a.writes)|len(a.reductions) == 0 }

// at returns n bytes of the replica.
func (a *access) at(addr, n int) []byte {
	if uint(addr) > uint(len(a.replica)) || n > len(a.replica)-addr {
		panic(badAccess{addr, n, len(a.replica)})
	}
	return a.replica[addr:][:n]
}

type badAccess struct{ addr, n, size int }

func (e badAccess) Error() string {
	if e.size == 0 {
		return "hetm: Tx used after its function returned: use it only inside the function that it was passed to"
	}
	return fmt.Sprintf("hetm: %d bytes at address %d are outside the region of %d", e.n, e.addr, e.size)
}

func wordOf(v uint64) (word [8]byte) {
	le.PutUint64(word[:], v)
	return word
}

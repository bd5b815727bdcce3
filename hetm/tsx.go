package hetm

import (
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/rtm"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// tsx runs each transaction in one of the processor's own, so its accesses are
// those of a transaction that runs alone. Software only notes the lines written,
// and logs them inside the hardware transaction: both commit or neither does.
//
// Its fall-back is the serial guest. That waits at the gate for every worker to
// be between transactions, so no hardware transaction has a lock to watch.
//
// A hardware abort would also undo the function's error or panic, so those are
// undone from the undo log, and then committed.
type tsx struct {
	serial
	unit    rtm.Unit
	open    bool
	commits atomic.Uint64
}

// newTSX touches all that the guest will write. A page fault aborts a hardware
// transaction before it is served, and the fall-back uses none of this memory.
func newTSX(w *Worker) *tsx {
	const writes, bytesEach = 256, 128 // about what a first-level cache holds
	r := w.region
	t := &tsx{serial: serial{access: access{worker: w, bracketed: true}, region: r}, unit: r.hardware}
	for range writes {
		t.undo.Add(0, zeroBlock[:bytesEach])
		t.reads, t.writes = append(t.reads, txset.Span{}), append(t.writes, txset.Span{})
	}
	t.undo.Reset()
	return t
}

func (t *tsx) begin() {
	switch status := t.unit.Begin(); {
	case status == rtm.Started:
		t.open = true
	case status&rtm.Capacity != 0 && status&rtm.Retry == 0:
		panic(overflowed)
	case status&(rtm.Conflict|rtm.Retry) != 0:
		panic(conflicted)
	default:
		panic(disturbed)
	}
}

func (t *tsx) commit() {
	if w := t.worker; len(t.writes) > 0 {
		w.enterCommit()
		t.tick()
		w.leaveCommit(t.writes)
		t.undo.Reset()
	}
	t.end()
	mem.Publish(&t.commits, t.commits.Load()+1)
}

// tick moves the clock past the earlier commits to the lines written, if this
// one is logged. The orecs serve only to carry their times.
func (t *tsx) tick() {
	w, r := t.worker, t.region
	if w.clock++; w.log.side == nil {
		return
	}
	for _, s := range t.writes {
		for line := s.First; line <= s.Last; line++ {
			w.clock = max(w.clock, r.timeOf(r.orecs.of(line).Load())+1)
		}
	}
	for _, s := range t.writes {
		for line := s.First; line <= s.Last; line++ {
			mem.Publish(r.orecs.of(line), r.versionAt(w.clock, 0))
		}
	}
}

func (t *tsx) rollback() {
	if t.open {
		t.serial.rollback()
		t.end()
	}
}

func (t *tsx) end() {
	t.open = false
	t.unit.End()
}

package hetm

import (
	"encoding/binary"
	"runtime"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

const (
	// orecCount keeps the table close to the core while data streams past it.
	orecCount = 1 << 12
	// lockedBit makes a locked orec compare above every timestamp, so that one
	// comparison checks both "unlocked" and "not newer than my snapshot".
	lockedBit = 1 << 63
	// maxOptimisticWrite bounds write buffers and undo logs. A transaction that
	// passes it would lock much of the table anyway, and runs serially instead.
	maxOptimisticWrite = 64 << 10
	// lockPolls is how long to wait for a lock before giving up the attempt.
	lockPolls = 512
)

// orecTable holds the ownership records: versioned locks, shared by all lines
// that are equal modulo its size. An orec is the timestamp of the last commit
// to its lines, or lockedBit and the owner.
type orecTable [orecCount]atomic.Uint64

func (t *orecTable) of(line uint32) *atomic.Uint64 { return &t[line%orecCount] }

// stm is what TinySTM, TL2 and McRT share: invisible reads checked against a
// snapshot of the global clock, versioned locks, and the commit protocol.
//
// Every line read had a version no newer than snapshot, and so had every line
// when it was locked. Validation therefore needs no per-line version.
type stm struct {
	access
	region     *Region
	orecs      *orecTable
	me         uint64
	extends    bool // move the snapshot forward on meeting a newer version
	snapshot   uint64
	locks      []heldLock
	reductions txset.Reductions
}

type heldLock struct {
	orec    *atomic.Uint64
	version uint64
}

func (s *stm) begin() {
	s.reads, s.writes, s.reductions = s.reads[:0], s.writes[:0], s.reductions[:0]
	s.snapshot = s.region.clock.Load()
}

// current reports whether the lines are as they were at the snapshot.
func (s *stm) current(lines txset.Span) bool {
	for l, last := lines.First, min(lines.Last, lines.First+orecCount); l <= last; l++ {
		if v := s.orecs.of(l).Load(); v > s.snapshot && v != s.me {
			return false
		}
	}
	return true
}

func (s *stm) read(addr int, dst []byte) {
	src := s.replica[addr : addr+len(dst)]
	lines := txset.SpanOf(addr, len(dst))
	if lines.Last-lines.First <= 1 { // the usual read, without a loop to mispredict
		first, last := s.orecs.of(lines.First), s.orecs.of(lines.Last)
		if max(first.Load(), last.Load()) <= s.snapshot {
			copy(dst, src)
			mem.LoadFence()
			if max(first.Load(), last.Load()) <= s.snapshot {
				s.reads = append(s.reads, lines)
				return
			}
		}
	}
	for polls := 0; ; polls++ {
		if s.current(lines) {
			copy(dst, src)
			mem.LoadFence()
			if s.current(lines) {
				s.reads = append(s.reads, lines)
				return
			}
		}
		if !s.extends || polls == lockPolls {
			panic(conflicted)
		}
		s.extend()
	}
}

// load is read for a word inside one line that is current, which is nearly always.
func (s *stm) load(addr int) (v uint64, ok bool) {
	line := uint32(addr >> txset.LineShift)
	orec := s.orecs.of(line)
	version := orec.Load()
	if version > s.snapshot || addr%LineSize > LineSize-8 || len(s.reductions) > 0 {
		return 0, false
	}
	v = binary.LittleEndian.Uint64(s.replica[addr:])
	mem.LoadFence()
	s.reads = append(s.reads, txset.Span{First: line, Last: line})
	return v, orec.Load() == version
}

func (s *stm) validate() bool {
	for _, lines := range s.reads {
		if !s.current(lines) {
			return false
		}
	}
	return true
}

// extend moves the snapshot to the present, if nothing read has changed.
func (s *stm) extend() {
	now := s.region.clock.Load()
	if now == s.snapshot {
		return
	}
	if !s.validate() {
		panic(conflicted)
	}
	s.snapshot = now
}

// tryLock locks the lines, or reports that another transaction keeps one.
func (s *stm) tryLock(lines txset.Span) bool {
	for l, polls := lines.First, 0; l <= lines.Last; {
		orec := s.orecs.of(l)
		switch v := orec.Load(); {
		case v == s.me:
			l++
		case v >= lockedBit:
			if polls++; polls == lockPolls {
				return false
			}
		case v > s.snapshot:
			s.extend()
		case orec.CompareAndSwap(v, s.me):
			s.locks = append(s.locks, heldLock{orec, v})
			l++
		}
	}
	mem.StoreFence()
	return true
}

// admit bounds-checks a write and adds it to the write set. pending is the size
// of the guest's write buffer or undo log.
func (s *stm) admit(addr, n, pending int) txset.Span {
	_ = s.replica[addr : addr+n]
	if pending+n > maxOptimisticWrite {
		panic(overflowed)
	}
	lines := txset.SpanOf(addr, n)
	s.writes.Add(lines)
	return lines
}

func (s *stm) lockOnEncounter(lines txset.Span) {
	if !s.tryLock(lines) {
		panic(conflicted)
	}
}

func (s *stm) Reduce(addr int, op Reduction, v int64) {
	s.reductions.Add(txset.Reduction{Addr: addr, Operand: v, Op: txset.Operator(op)}, len(s.replica))
}

// lockAtCommit locks s.writes[from:] and the reduced words. A transaction that
// came with no locks can let go and wait without risk of deadlock, so reductions
// queue up rather than abort.
func (s *stm) lockAtCommit(from int) {
	for _, r := range s.reductions {
		s.writes = append(s.writes, txset.SpanOf(r.Addr, 8))
	}
	mayWait := len(s.locks) == 0
	for i := from; i < len(s.writes); i++ {
		if s.tryLock(s.writes[i]) {
			continue
		}
		if !mayWait {
			panic(conflicted)
		}
		s.unlockUnchanged()
		runtime.Gosched()
		i = from - 1
	}
}

// publish is the commit protocol, for a transaction that holds all its locks.
// redo is the write buffer, or nil if the writes are already in place.
func (s *stm) publish(redo *txset.Buffer) {
	s.worker.enterCommit()
	stamp := s.region.clock.Add(1)
	if stamp != s.snapshot+1 && !s.validate() {
		s.worker.leaveCommit(stamp, nil)
		panic(conflicted)
	}
	if redo != nil {
		redo.Redo(s.replica)
	}
	for _, r := range s.reductions {
		r.Fold(s.replica)
	}
	s.worker.leaveCommit(stamp, s.writes)
	s.unlock(stamp)
}

func (s *stm) readOnly() bool { return len(s.writes) == 0 && len(s.reductions) == 0 }

func (s *stm) unlock(stamp uint64) {
	for _, l := range s.locks {
		l.orec.Store(stamp)
	}
	s.locks = s.locks[:0]
}

func (s *stm) unlockUnchanged() {
	for _, l := range s.locks {
		l.orec.Store(l.version)
	}
	s.locks = s.locks[:0]
}

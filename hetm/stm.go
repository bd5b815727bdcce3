package hetm

import (
	"runtime"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

const (
	// maxOptimisticWrite bounds write buffers and undo logs. A transaction that
	// passes it would lock much of the table anyway, and runs serially instead.
	maxOptimisticWrite = 256 << 10
	// lockPolls is how long to wait for a lock before giving up the attempt.
	lockPolls = 512
)

// stm is what TinySTM, TL2 and McRT share: invisible reads, versioned locks, and
// the commit protocol.
//
// Its snapshot is seen, a version for each writer. A writer holds all the locks
// of a commit before it shows that commit's version, so whatever has changed
// since seen last rose has a version above it. Every line read or locked was
// within the snapshot, which rises only once the reads are known to be still
// good. Validation therefore needs no version for each line.
//
// TL2 never raises its snapshot while it runs, which takes a clock that all
// share. Its versions all have writer 0.
type stm struct {
	access
	table orecTable
	id    uint64
	me    uint64 // an orec that this worker has locked
	locks []heldLock
	// shared is the region's clock under TL2, and otherwise nil.
	shared *atomic.Uint64
	seen   [writers]uint64
}

type heldLock struct {
	orec    *atomic.Uint64
	version uint64
}

func (s *stm) begin()  {}
func (s *stm) forget() { clear(s.seen[:]) }

// known reports whether an orec is unlocked and within the snapshot.
func (s *stm) known(v uint64) bool { return v <= s.seen[v%writers] }

// unknown returns the first orec that has changed since the snapshot, or 0.
func (s *stm) unknown(lines txset.Span) uint64 {
	for lines.First <= lines.Last {
		orecs := s.table.take(&lines)
		for i := range orecs {
			if v := orecs[i].Load(); !s.known(v) && v != s.me {
				return v
			}
		}
	}
	return 0
}

// Read is Tx.Read, but for the transaction's own buffered writes.
//
// It checks the orecs only after it has copied. A version in the snapshot was seen
// on an orec, and so after all that its commit wrote; any later writer has left
// a lock or a newer version. TL2's snapshot promises less, so it checks before too.
func (s *stm) Read(addr int, dst []byte) {
	// The usual read is of one or two lines, and has no loop to mispredict.
	end := addr + len(dst)
	if first, last := addr>>txset.LineShift, (end-1)>>txset.LineShift; last-first <= 1 && addr >= 0 && addr < end && end <= len(s.replica) && len(s.reductions) == 0 {
		copy(dst, s.replica[addr:end])
		mem.LoadFence()
		i, j := s.table.Index(uint32(first)), s.table.Index(uint32(last))
		if orecs := s.table.orecs; s.known(orecs[i].Load()) && s.known(orecs[j].Load()) {
			s.shortReads = append(s.shortReads, uint32(i), uint32(j))
			return
		}
	}
	s.readAny(addr, dst)
}

// Load is Read for a word.
func (s *stm) Load(addr int) uint64 {
	if replica := s.replica; addr%8 == 0 && uint(addr) < uint(len(replica)) && len(s.reductions) == 0 {
		word := le.Uint64(replica[addr : addr+8])
		mem.LoadFence()
		i := s.table.Index(uint32(addr >> txset.LineShift))
		if s.known(s.table.orecs[i].Load()) {
			s.shortReads = append(s.shortReads, uint32(i))
			return word
		}
	}
	var word [8]byte
	s.readAny(addr, word[:])
	return le.Uint64(word[:])
}

func (s *stm) readAny(addr int, dst []byte) {
	if len(dst) == 0 {
		return
	}
	if len(s.reductions) > 0 {
		s.reductions.Demote(s.worker.guest, addr, len(dst), false)
	}
	src, lines := s.at(addr, len(dst)), txset.SpanOf(addr, len(dst))
	for polls := 0; ; polls++ {
		v := s.unknown(lines)
		if v == 0 {
			copy(dst, src)
			mem.LoadFence()
			if v = s.unknown(lines); v == 0 {
				s.reads = append(s.reads, lines)
				return
			}
		}
		if s.shared != nil || polls == lockPolls {
			panic(conflicted)
		}
		if v < lockedBit {
			s.extend(v)
		}
	}
}

func (s *stm) validate() bool {
	for _, i := range s.shortReads {
		if v := s.table.orecs[i].Load(); !s.known(v) && v != s.me {
			return false
		}
	}
	for _, lines := range s.reads {
		if s.unknown(lines) != 0 {
			return false
		}
	}
	return true
}

// extend takes a version into the snapshot, if nothing read has changed.
func (s *stm) extend(version uint64) {
	if !s.validate() {
		panic(conflicted)
	}
	s.seen[version%writers] = version
}

// tryLock locks the lines, or reports that another transaction keeps one.
func (s *stm) tryLock(lines txset.Span) bool {
	var orecs []atomic.Uint64
	for polls := 0; len(orecs) > 0 || lines.First <= lines.Last; {
		if len(orecs) == 0 {
			orecs = s.table.take(&lines)
		}
		switch v := orecs[0].Load(); {
		case v == s.me:
			orecs = orecs[1:]
		case v >= lockedBit:
			if polls++; polls == lockPolls {
				return false
			}
		case !s.known(v):
			s.extend(v)
		case orecs[0].CompareAndSwap(v, s.me):
			s.locks = append(s.locks, heldLock{&orecs[0], v})
			orecs = orecs[1:]
		}
	}
	mem.StoreFence()
	return true
}

// admit adds a write to the write set. pending is the size of the guest's write
// buffer or undo log.
func (s *stm) admit(addr, n, pending int) txset.Span {
	if pending+n > maxOptimisticWrite {
		panic(overflowed)
	}
	lines := txset.SpanOf(addr, n)
	s.writes.Add(lines)
	return lines
}

func (s *stm) lockOnEncounter(lines txset.Span) {
	for ; lines.Last-lines.First <= 1; lines.First++ { // the usual write, which meets nobody
		orec := s.table.of(lines.First)
		v := orec.Load()
		if !s.known(v) || !orec.CompareAndSwap(v, s.me) {
			break
		}
		if s.locks = append(s.locks, heldLock{orec, v}); lines.First == lines.Last {
			mem.StoreFence()
			return
		}
	}
	if !s.tryLock(lines) {
		panic(conflicted)
	}
}

func (s *stm) Reduce(addr int, op Reduction, v int64) {
	s.at(addr, 8)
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
	w := s.worker
	w.enterCommit()
	version := s.tick()
	if !s.validate() {
		w.leaveCommit(nil)
		panic(conflicted)
	}
	if redo != nil {
		redo.Redo(s.replica)
	}
	for _, r := range s.reductions {
		r.Fold(s.replica)
	}
	w.leaveCommit(s.writes)
	s.unlock(version)
}

// tick moves the worker's clock past all that it has locked, and returns the version.
func (s *stm) tick() uint64 {
	w := s.worker
	if s.shared != nil {
		w.clock = s.shared.Add(1)
		return w.region.versionAt(w.clock, 0)
	}
	var newest uint64
	for _, l := range s.locks {
		newest = max(newest, l.version)
	}
	w.clock = max(w.clock, w.region.timeOf(newest)) + 1
	s.seen[s.id%writers] = w.region.versionAt(w.clock, s.id)
	return s.seen[s.id%writers]
}

func (s *stm) unlock(version uint64) {
	for _, l := range s.locks {
		mem.Publish(l.orec, version)
	}
	s.locks = s.locks[:0]
}

func (s *stm) unlockUnchanged() {
	for _, l := range s.locks {
		mem.Publish(l.orec, l.version)
	}
	s.locks = s.locks[:0]
}

package hetm

import (
	"unsafe"

	"github.com/hetmcached/hetmcached/internal/txset"
)

// PauseWanted reports whether the gate is other than open.
func (r *Region) PauseWanted() bool { return r.gate.wanted.Load() }

// Age moves the worker's clock to so many commits before its versions run out.
func (w *Worker) Age(left uint64) {
	w.clock = w.region.origin + lastTime - left
	w.region.sharedClock.Store(w.clock)
}

// Renumbered reports whether the versions have started again.
func (r *Region) Renumbered() bool { return r.origin > 0 }

// OrecBytes returns the memory of n orecs, from that of the line at addr.
func (r *Region) OrecBytes(addr, n int) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(r.orecs.of(uint32(addr/LineSize)))), 8*n)
}

// StallInCommit makes the worker seem to be in the middle of a commit. cutBegun
// reports whether a cut has ended the epoch since.
func (w *Worker) StallInCommit() (cutBegun func() bool, finish func()) {
	epoch := &w.region.logs.epoch
	before := epoch.Load()
	w.log.commits.Add(1)
	return func() bool { return epoch.Load() != before }, func() { w.log.commits.Add(1) }
}

// LoadAsTheOrecChanges reports whether McRT's quick load accepts a word whose
// orec changes after the word is read. The read set lies on that orec, so the load
// changes it itself.
func LoadAsTheOrecChanges(tx Tx, addr int) (accepted bool) {
	s := &tx.(*mcRT).stm
	orec := s.table.of(uint32(addr / LineSize))
	s.shortReads = unsafe.Slice((*uint32)(unsafe.Pointer(orec)), 1)[:0]
	s.Load(addr)
	accepted, s.shortReads = len(s.shortReads) > 0, nil
	return accepted
}

// SharedClock returns TL2's clock.
func (r *Region) SharedClock() uint64 { return r.sharedClock.Load() }

// ValidatesInsideItsEpoch reports whether McRT's commit validates after it has
// joined an epoch. Its one read has the worker's count of commits for an orec, so
// joining is what spoils it.
func ValidatesInsideItsEpoch(tx Tx) (aborted bool) {
	s := tx.(*mcRT).stm
	s.table.orecs, s.reads = unsafe.Slice(&s.worker.log.commits, 1), txset.Spans{{}}
	defer func() { aborted = recover() == conflicted }()
	s.publish(nil)
	return false
}

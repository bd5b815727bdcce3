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

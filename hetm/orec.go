package hetm

import (
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/txset"
)

// An orec, or ownership record, is a versioned lock. Unlocked, it names the last
// commit to its lines: a time, and in the low bits the writer whose clock gave it.
// Locked, it is lockedBit and the owner, and so compares above every version.
//
// No clock is shared. A writer's times rise, and so do an orec's, since a writer
// first moves its clock past the versions that it replaces. A reader remembers
// the newest version that it has met of each writer; see stm.
const (
	lockedBit  = 1 << 63
	writerBits = 11
	writers    = 1 << writerBits
	// outsider is the writer that stands for Region.Privatize. Workers with
	// this number or a higher one have none, and run every transaction alone.
	outsider = writers - 1
	// lastTime is half of what a version can hold. It is years away.
	lastTime = 1 << (62 - writerBits)
)

type orecTable struct {
	orecs []atomic.Uint64
	txset.LockMap
}

// orecsPerCore keeps the table near a core's cache, yet so large that two cores
// are seldom at one line of it at once. A lone core meets no other, and its table
// stays in the nearest cache.
const (
	orecsPerCore = 1 << 14
	orecsPerLine = LineSize / 8
	loneOrecs    = 1 << 12
)

func newOrecTable(partitions int, partitionLines uint32, cores int) *orecTable {
	locks := cores * orecsPerCore
	if cores == 1 {
		locks = loneOrecs
	}
	m, n := txset.NewLockMap(partitions, partitionLines, locks)
	return &orecTable{make([]atomic.Uint64, n), m}
}

func (t *orecTable) of(line uint32) *atomic.Uint64 { return &t.orecs[t.Index(line)] }

// take removes the first few lines from a span, and returns their orecs.
func (t *orecTable) take(lines *txset.Span) []atomic.Uint64 {
	index, n := t.Run(*lines)
	lines.First += uint32(n)
	return t.orecs[index:][:n]
}

// timeOf and versionAt convert between clocks, which never start again, and
// versions, which count from the region's origin.
func (r *Region) timeOf(version uint64) uint64 { return r.origin + version>>writerBits }

func (r *Region) versionAt(time, writer uint64) uint64 { return (time-r.origin)<<writerBits | writer }

// tickAlone returns a time after every commit so far and before every later
// one. The caller holds the pause.
func (r *Region) tickAlone() uint64 {
	for _, w := range r.gate.all() {
		r.floor = max(r.floor, w.clock)
	}
	// Privatize ticks TL2's clock even in a pause.
	for {
		shared := r.sharedClock.Load()
		if next := max(r.floor, shared) + 1; r.sharedClock.CompareAndSwap(shared, next) {
			r.floor = next
			return next
		}
	}
}

// renumber starts the versions again before they run out.
func (r *Region) renumber() {
	r.gate.pause()
	defer r.gate.resume()
	r.outsider.Lock()
	defer r.outsider.Unlock()
	r.origin, r.outsider.time = r.tickAlone(), 0
	clear(r.orecs.orecs)
	for _, w := range r.gate.all() {
		w.guest.forget()
	}
}

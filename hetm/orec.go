package hetm

import (
	"math/bits"
	"sync/atomic"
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

// orecTable gives each partition a slice of its own, so that work in different
// partitions never meets, whatever their size. Within a partition that has more
// lines than its slice, pages are scattered, so that no stride lines them up.
type orecTable struct {
	orecs      []atomic.Uint64
	reciprocal uint64 // of the lines in a partition
	scatter    uint64
	slice      uint64 // a power of two
}

// orecsPerCore keeps the table near a core's cache, yet so large that two cores
// are seldom at one line of it at once.
const (
	orecsPerCore = 1 << 14
	fewestOrecs  = 1 << 15
)

func newOrecTable(partitions int, partitionLines uint32, cores int) *orecTable {
	roundUp := func(n int) uint64 { return 1 << bits.Len(uint(n-1)) }
	t := &orecTable{reciprocal: ^uint64(0)/uint64(partitionLines) + 1}
	t.slice = min(roundUp(max(fewestOrecs, cores*orecsPerCore)/partitions), roundUp(int(partitionLines)))
	if t.slice < uint64(partitionLines) {
		t.scatter = 0x9e3779b97f4a7c15
	}
	t.orecs = make([]atomic.Uint64, uint64(partitions)*t.slice)
	return t
}

func (t *orecTable) index(line uint32) uint64 {
	partition, _ := bits.Mul64(uint64(line), t.reciprocal)
	return partition*t.slice + (uint64(line)+uint64(line/pageLines)*t.scatter>>40)&(t.slice-1)
}

func (t *orecTable) of(line uint32) *atomic.Uint64 { return &t.orecs[t.index(line)] }

// timeOf and versionAt convert between clocks, which never start again, and
// versions, which count from the region's origin.
func (r *Region) timeOf(version uint64) uint64 { return r.origin + version>>writerBits }

func (r *Region) versionAt(time, writer uint64) uint64 { return (time-r.origin)<<writerBits | writer }

// tickAlone returns a time after every commit so far and before every later
// one. The caller holds the pause.
func (r *Region) tickAlone() uint64 {
	r.floor = max(r.floor, r.sharedClock.Load())
	for _, w := range r.gate.all() {
		r.floor = max(r.floor, w.clock)
	}
	r.floor++
	r.sharedClock.Store(r.floor)
	return r.floor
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

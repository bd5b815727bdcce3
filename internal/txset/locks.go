package txset

import "math/bits"

// LockMap assigns lines to locks. Each partition has a slice of the locks to
// itself, so work in different partitions never meets, whatever their size. In a
// partition with more lines than locks, pages are scattered, so that no stride
// lines them up.
type LockMap struct {
	reciprocal uint64 // of the lines in a partition
	scatter    uint64
	slice      uint64 // a power of two
}

const pageLines = 4096 >> LineShift

// NewLockMap returns a map to about so many locks, and how many it needs.
func NewLockMap(partitions int, partitionLines uint32, locks int) (m LockMap, n int) {
	roundUp := func(n int) uint64 { return 1 << bits.Len(uint(n-1)) }
	m.reciprocal = ^uint64(0)/uint64(partitionLines) + 1
	if m.slice = min(roundUp(locks/partitions), roundUp(int(partitionLines))); m.slice < uint64(partitionLines) {
		m.scatter = 0x9e3779b97f4a7c15
	}
	return m, partitions * int(m.slice)
}

// Index returns a line's lock.
func (m *LockMap) Index(line uint32) uint64 {
	partition, _ := bits.Mul64(uint64(line), m.reciprocal)
	return partition*m.slice + (uint64(line)+uint64(line/pageLines)*m.scatter>>40)&(m.slice-1)
}

// Partition returns the partition whose lines a lock stands for.
func (m *LockMap) Partition(lock uint32) uint64 { return uint64(lock) / m.slice }

// Run returns the lock of the span's first line, and for how many of its lines
// the locks follow one another.
func (m *LockMap) Run(s Span) (index, n uint64) {
	index = m.Index(s.First)
	return index, min(uint64(min(s.Last, s.First|(pageLines-1))-s.First)+1, m.slice-index&(m.slice-1))
}

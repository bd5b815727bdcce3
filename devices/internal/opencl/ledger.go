//go:build opencl

package opencl

import (
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

// ledger is the host's account of the device's speculative work: the read
// bitmap, the shadow and the outbox of hetm.Device, kept from the journals. Its
// size follows the round and not the region.
type ledger struct {
	geometry
	index   table     // of granules
	entries []granule // by their numbers in index
	touched hetm.Partitions

	// Each written granule has a slot in these two.
	before, after []byte
	sums          []sum // for each word of a granule that has been reduced
}

type geometry struct {
	lines, partitionLines uint32
	granuleBytes          int
	granuleShift          int // from lines
}

func (g *geometry) partition(line uint32) hetm.Partitions { return 1 << (line / g.partitionLines) }

type granule struct {
	read       bool  // or written, other than by reduction
	slot, sums int32 // -1 without
}

var untouched = granule{slot: -1, sums: -1}

// sum is a round's reductions of one word.
type sum struct {
	used    bool
	op      hetm.Reduction
	operand int64
}

func fold(op hetm.Reduction, a, b int64) int64 {
	switch op {
	case hetm.Min:
		return min(a, b)
	case hetm.Max:
		return max(a, b)
	}
	return a + b
}

func (l *ledger) slots() int { return len(l.after) >> l.granuleShift / hetm.LineSize }

func (l *ledger) enter(line uint32) *granule {
	i := l.index.enter(line >> l.granuleShift)
	if i == len(l.entries) {
		l.entries = append(l.entries, untouched)
	}
	return &l.entries[i]
}

// find returns nil for a line whose granule the round has not touched.
func (l *ledger) find(line uint32) *granule {
	if i := l.index.find(line >> l.granuleShift); i >= 0 {
		return &l.entries[i]
	}
	return nil
}

// within is the offset of a line in its granule.
func (l *ledger) within(line uint32) int { return int(line&(1<<l.granuleShift-1)) * hetm.LineSize }

func (l *ledger) lineIn(slots []byte, g *granule, line uint32) []byte {
	return slots[int(g.slot)*l.granuleBytes+l.within(line):][:hetm.LineSize]
}

// reduce keeps an operand for rebase.
func (l *ledger) reduce(g *granule, line uint32, word int, op hetm.Reduction, operand int64) {
	if g.read {
		return
	}
	if g.sums < 0 {
		g.sums = int32(len(l.sums))
		l.sums = append(l.sums, make([]sum, l.granuleBytes/8)...)
	}
	switch s := &l.sums[int(g.sums)+l.within(line)/8+word]; {
	case !s.used:
		*s = sum{true, op, operand}
	case s.op == op:
		s.operand = fold(op, s.operand, operand)
	default:
		g.read = true // two operators do not commute
	}
}

// rebase puts the CPU's bytes beneath the round's reductions, if those are all
// that it has done to the line, and folds them into the bytes.
func (l *ledger) rebase(line uint32, bytes []byte) {
	g := l.find(line)
	if g == nil || g.read || g.sums < 0 {
		return
	}
	copy(l.lineIn(l.before, g, line), bytes)
	for i, s := range l.sums[int(g.sums)+l.within(line)/8:][:hetm.LineSize/8] {
		if s.used {
			le.PutUint64(bytes[8*i:], uint64(fold(s.op, int64(le.Uint64(bytes[8*i:])), s.operand)))
		}
	}
	copy(l.lineIn(l.after, g, line), bytes)
}

// rollBack forgets some partitions, and leaves their old bytes for the device.
func (l *ledger) rollBack(discard hetm.Partitions, b *backlog) {
	for i, number := range l.index.keys {
		g, first := &l.entries[i], number<<l.granuleShift
		if l.partition(first)&discard == 0 {
			continue
		}
		if g.slot >= 0 {
			for line := first; line < first+1<<l.granuleShift; line++ {
				b.put(line, 0, b.store(l.lineIn(l.before, g, line)))
			}
			b.unmarks = append(b.unmarks, number)
		}
		*g = untouched
	}
	if l.touched &^= discard; l.touched == 0 {
		l.reset() // no Seal follows a round that lost everything
	}
}

// seal ends the round. It lists the written granules in order, each as its first
// line above its slot; their bytes stay in after until the next journal.
func (l *ledger) seal(written []uint64, b *backlog) []uint64 {
	for i, number := range l.index.keys {
		if slot := l.entries[i].slot; slot >= 0 {
			written = append(written, uint64(number)<<(32+l.granuleShift)|uint64(slot))
			b.unmarks = append(b.unmarks, number)
		}
	}
	slices.Sort(written)
	l.reset()
	return written
}

func (l *ledger) reset() {
	l.index.reset()
	l.entries, l.before, l.after, l.sums, l.touched = l.entries[:0], l.before[:0], l.after[:0], l.sums[:0], 0
}

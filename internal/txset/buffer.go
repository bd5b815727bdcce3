package txset

// Buffer is a list of byte ranges with their contents. A lazy guest keeps its
// new bytes in one, and an eager guest the old.
type Buffer struct {
	ranges []byteRange
	data   []byte
	home   []byte
	filter [4]uint64 // a bit per line, modulo 256, so that most reads skip the list
}

type byteRange struct{ addr, from, to int }

// Save is Add for an undo log, which is never overlaid.
func (b *Buffer) Save(addr int, src []byte) {
	b.ranges = append(b.ranges, byteRange{addr, len(b.data), len(b.data) + len(src)})
	b.data = append(b.data, src...)
}

// Add records that src belongs at addr.
func (b *Buffer) Add(addr int, src []byte) {
	b.Save(addr, src)
	s := SpanOf(addr, len(src))
	for l, last := s.First, min(s.Last, s.First+255); l <= last; l++ {
		b.filter[l>>6&3] |= 1 << (l & 63)
	}
}

// Size is the bytes that the buffer takes, its bookkeeping included.
func (b *Buffer) Size() int { return len(b.data) + 24*len(b.ranges) }

// Empty reports whether nothing has been added.
func (b *Buffer) Empty() bool { return len(b.ranges) == 0 }

// Overlay patches dst, which was read from addr, with the buffered bytes.
func (b *Buffer) Overlay(addr int, dst []byte) {
	if b.Empty() || !b.mayHold(SpanOf(addr, len(dst))) {
		return
	}
	for _, r := range b.ranges {
		lo, hi := max(addr, r.addr), min(addr+len(dst), r.addr+r.to-r.from)
		if lo < hi {
			copy(dst[lo-addr:hi-addr], b.data[r.from+lo-r.addr:])
		}
	}
}

func (b *Buffer) mayHold(s Span) bool {
	for l, last := s.First, min(s.Last, s.First+255); l <= last; l++ {
		if b.filter[l>>6&3]&(1<<(l&63)) != 0 {
			return true
		}
	}
	return false
}

// Redo copies the ranges into replica, oldest first.
func (b *Buffer) Redo(replica []byte) {
	for _, r := range b.ranges {
		copy(replica[r.addr:], b.data[r.from:r.to])
	}
}

// Undo copies the ranges into replica, newest first.
func (b *Buffer) Undo(replica []byte) {
	for i := len(b.ranges) - 1; i >= 0; i-- {
		r := b.ranges[i]
		copy(replica[r.addr:], b.data[r.from:r.to])
	}
}

// Use gives the buffer memory to go back to after each transaction. One that
// needs more takes it from the heap, for itself alone.
func (b *Buffer) Use(memory []byte) { b.home, b.data = memory, memory[:0] }

// Reset empties the buffer.
func (b *Buffer) Reset() {
	if b.Empty() {
		return
	}
	if b.home != nil {
		b.data = b.home
	}
	b.ranges, b.data, b.filter = b.ranges[:0], b.data[:0], [4]uint64{}
}

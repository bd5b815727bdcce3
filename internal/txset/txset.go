// Package txset holds the read sets, write buffers and pending reductions that
// the guest TMs of both sides are built from.
package txset

// LineShift is the base-2 logarithm of the 64-byte line that sets count in.
const LineShift = 6

// Span is the lines from First to Last, both included.
type Span struct{ First, Last uint32 }

// SpanOf returns the lines that n > 0 bytes at addr touch.
func SpanOf(addr, n int) Span {
	return Span{uint32(addr >> LineShift), uint32((addr + n - 1) >> LineShift)}
}

// Spans is a read set or a write set. A line may be listed more than once.
type Spans []Span

// Add appends s, or widens the last span when s continues it.
func (l *Spans) Add(s Span) {
	if n := len(*l); n > 0 {
		if last := &(*l)[n-1]; s.First >= last.First && s.First <= last.Last+1 {
			last.Last = max(last.Last, s.Last)
			return
		}
	}
	*l = append(*l, s)
}

// Partitions returns a bit for each partition, of the given number of lines,
// that the spans touch.
func (l Spans) Partitions(lines uint32) (set uint64) {
	for _, s := range l {
		for p := s.First / lines; ; p++ {
			set |= 1 << p
			if s.Last < (p+1)*lines {
				break
			}
		}
	}
	return set
}

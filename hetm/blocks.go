package hetm

import (
	"math/bits"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/txset"
)

const (
	blockLines = 8
	blockSize  = blockLines * LineSize
	wordLines  = 64 * blockLines
)

// blockSet is a set of the region's blocks. Anyone may mark; the driver claims.
type blockSet struct {
	words []atomic.Uint64
	// summary has a bit for each word that may have one, so that a claim is
	// quick in any size of region.
	summary []atomic.Uint64
	// full has a bit for some words that have all of theirs. A device that has long
	// been resting thus costs a write one look at a table that stays in the nearest cache.
	full []atomic.Uint64
	_    [LineSize]byte
	// count is never less than the blocks marked, but for those that workers
	// inside the gate have marked quietly.
	count  atomic.Int64
	cursor int // where in summary claim resumes
	_      [LineSize]byte
}

func (s *blockSet) init(size int) {
	s.words = make([]atomic.Uint64, (size/blockSize+63)/64)
	s.summary, s.full = make([]atomic.Uint64, (len(s.words)+63)/64), make([]atomic.Uint64, (len(s.words)+63)/64)
}

func (s *blockSet) bytes() int64 { return s.count.Load() * blockSize }

// wordMask returns the bits of word w that the lines touch.
func wordMask(lines txset.Span, w uint32) uint64 {
	first, last := max(lines.First/blockLines, w*64), min(lines.Last/blockLines, w*64+63)
	return ^uint64(0) >> (63 - (last - first)) << (first % 64)
}

// mark follows the writing of the lines. Whoever claims them sees the new bytes.
func (s *blockSet) mark(lines txset.Span) {
	for w := lines.First / wordLines; w <= lines.Last/wordLines; w++ {
		s.markWord(w, wordMask(lines, w))
	}
}

func (s *blockSet) markWord(w uint32, mask uint64) {
	s.count.Add(int64(bits.OnesCount64(mask)))
	if already := s.words[w].Or(mask) & mask; already != 0 {
		s.count.Add(-int64(bits.OnesCount64(already)))
	}
	s.summarise(w)
}

func (s *blockSet) summarise(w uint32) {
	if bit := uint64(1) << (w % 64); s.summary[w/64].Load()&bit == 0 {
		s.summary[w/64].Or(bit)
	}
}

// markQuietly is mark for while nobody claims. It writes nothing for a block
// that is marked already, and leaves counting the others to its caller.
func (s *blockSet) markQuietly(lines txset.Span) (added int64) {
	for w := lines.First / wordLines; w <= lines.Last/wordLines; w++ {
		if mask := wordMask(lines, w); s.words[w].Load()&mask != mask {
			added += int64(bits.OnesCount64(mask &^ s.words[w].Or(mask)))
		}
		if s.summarise(w); s.words[w].Load() == ^uint64(0) && !s.isFull(w) {
			s.full[w/64].Or(1 << (w % 64))
		}
	}
	return added
}

// covers is a quick look for lines that need no marking. It may miss some.
func (s *blockSet) covers(lines txset.Span) bool {
	return (lines.First^lines.Last) < wordLines && s.isFull(lines.First/wordLines)
}

func (s *blockSet) isFull(w uint32) bool { return s.full[w/64].Load()>>(w%64)&1 != 0 }

// take empties a word.
func (s *blockSet) take(w uint32) (mask uint64) {
	if s.isFull(w) {
		s.full[w/64].And(^(1 << (w % 64)))
	}
	mask = s.words[w].Swap(0)
	s.count.Add(-int64(bits.OnesCount64(mask)))
	return mask
}

// moveTo hands another set its blocks in the words that the lines touch.
func (s *blockSet) moveTo(other *blockSet, lines txset.Span) {
	for w := lines.First / wordLines; w <= lines.Last/wordLines; w++ {
		if mask := s.take(w); mask != 0 {
			other.markWord(w, mask)
		}
	}
}

// claim moves blocks to dst, neighbours joined, until it has budget bytes. It
// reports whether it got all that were marked when it began.
func (s *blockSet) claim(dst []Entry, budget int) (_ []Entry, all bool) {
	for range s.summary {
		if s.count.Load() == 0 {
			break
		}
		s.cursor = (s.cursor + 1) % len(s.summary)
		group := &s.summary[s.cursor]
		if group.Load() == 0 {
			continue
		}
		for todo := group.Swap(0); todo != 0; todo &= todo - 1 {
			if budget <= 0 {
				group.Or(todo)
				s.cursor += len(s.summary) - 1
				return dst, false
			}
			w := uint32(s.cursor*64 + bits.TrailingZeros64(todo))
			word := s.take(w)
			budget -= bits.OnesCount64(word) * blockSize
			dst = appendRuns(dst, w*wordLines, word)
		}
	}
	return dst, true
}

func appendRuns(dst []Entry, line uint32, word uint64) []Entry {
	for word != 0 {
		gap := uint32(bits.TrailingZeros64(word))
		run := uint32(bits.TrailingZeros64(^(word >> gap)))
		line += gap * blockLines
		if n := len(dst); n > 0 && dst[n-1].Line+dst[n-1].Lines == line {
			dst[n-1].Lines += run * blockLines
		} else {
			dst = append(dst, Entry{Line: line, Lines: run * blockLines})
		}
		line, word = line+run*blockLines, word>>(gap+run)
	}
	return dst
}

package hetm

import (
	"math/bits"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/txset"
)

const (
	blockLines = 8
	blockSize  = blockLines * LineSize
)

// staleSet is a bitmap of the blocks whose latest bytes are in no log.
type staleSet struct {
	words  []atomic.Uint64
	blocks int
	cursor int // where collect resumes
	count  atomic.Int64
}

func (s *staleSet) init(size int) {
	s.blocks = size / blockSize
	s.words = make([]atomic.Uint64, (s.blocks+63)/64)
}

func (s *staleSet) mark(lines txset.Span) {
	for b, last := lines.First/blockLines, lines.Last/blockLines; b <= last; {
		n := min(last-b+1, 64-b%64)
		mask := ^uint64(0) >> (64 - n) << (b % 64)
		if word := &s.words[b/64]; word.Load()&mask != mask {
			s.count.Add(int64(bits.OnesCount64(mask &^ word.Or(mask))))
		}
		b += n
	}
}

func (s *staleSet) markAll() {
	s.mark(txset.Span{Last: uint32(s.blocks*blockLines - 1)})
}

// collect moves stale blocks into c until it holds budget bytes, joining
// neighbours. The CPU must be paused.
func (s *staleSet) collect(c *Chunk, replica []byte, stamp uint64, budget int) {
	for s.count.Load() > 0 && len(c.Data) < budget {
		s.cursor = (s.cursor + 1) % len(s.words)
		word := s.words[s.cursor].Load()
		if word == 0 {
			continue
		}
		s.words[s.cursor].Store(0)
		s.count.Add(-int64(bits.OnesCount64(word)))
		for block := s.cursor * 64; word != 0; {
			gap := bits.TrailingZeros64(word)
			run := bits.TrailingZeros64(^(word >> gap))
			c.add(replica, Entry{Line: uint32(block+gap) * blockLines, Lines: uint32(run) * blockLines, Stamp: stamp})
			block, word = block+gap+run, word>>(gap+run)
		}
	}
}

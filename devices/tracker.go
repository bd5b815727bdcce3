package devices

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// tracker is what the device remembers of a round: the read and write bitmaps,
// the shadow, and the reductions. During a launch, a thread changes a granule's
// write bit only while its guest gives it that granule to itself.
type tracker struct {
	replica        []byte
	shift          int // lines to granules
	granule        int
	partitionLines uint32
	marks          marks
	shadows        []shadow // one per thread
	// summary is the write bitmap folded small enough to stay in a processor's cache.
	summary [summaryBits / 64]atomic.Uint64
	written atomic.Bool // summary is not empty
	// rewritten has, folded likewise, the granules whose copy in shadow.latest may be out of date.
	rewritten [rewrittenBits / 64]atomic.Uint64
	hints     mem.Hints // for use between launches

	mu      sync.Mutex
	reduced map[int]txset.Reduction // by address, summed over the round
	saved   map[uint32]shadowSlot   // for granules first written by a reduction
}

// shadow is one thread's list of the bits it set. Clearing by list, not by
// sweeping the bitmaps, makes a small round cheap in a large region.
type shadow struct {
	read    []uint32 // granules that were read before anything wrote them
	written []uint32 // granules, or gone; data holds their old bytes
	data    []byte
	// latest holds their bytes after that first write. Copying them then, while they
	// are warm, spares the CPU a pause for gathering them from all over the replica.
	latest []byte
	limit  int // on written; read may be readsPerWrite times as long
	_      [hetm.LineSize]byte
}

type shadowSlot struct {
	shadow *shadow
	index  int
}

const (
	gone          = ^uint32(0)
	readsPerWrite = 16
	summaryBits   = 1024
	rewrittenBits = 1 << 14
)

// marks holds the two bitmaps interleaved, so that a granule's bits share a word.
type marks []uint64

const (
	readBit  = 1
	writeBit = 2
)

func (m marks) get(g uint32) uint64 { return atomic.LoadUint64(&m[g/32]) >> (g % 32 * 2) & 3 }

// set returns the granule's bits as they were.
func (m marks) set(g uint32, bits uint64) uint64 {
	if old := m.get(g); old&bits == bits {
		return old
	}
	return atomic.OrUint64(&m[g/32], bits<<(g%32*2)) >> (g % 32 * 2) & 3
}

// clear is never called during a launch.
func (m marks) clear(g uint32) { m[g/32] &^= 3 << (g % 32 * 2) }

func (t *tracker) prefetch(line uint32) { mem.PrefetchForWrite(t.marks, int(line>>t.shift/32)) }

func (t *tracker) hint(g uint32) { mem.Hint(&t.hints, t.marks, int(g/32)) }

func (t *tracker) init(replica []byte, c hetm.Config, threads int) {
	t.replica, t.granule = replica, c.Granule
	t.shift = bits.TrailingZeros(uint(c.Granule / hetm.LineSize))
	t.partitionLines = uint32(c.Size / c.Partitions / hetm.LineSize)
	t.marks = make(marks, c.Size/c.Granule/32+2)
	t.shadows = make([]shadow, threads)
	for i := range t.shadows {
		t.shadows[i].limit = max(1, c.ShadowSize/c.Granule/threads)
	}
	t.reduced, t.saved = map[int]txset.Reduction{}, map[uint32]shadowSlot{}
}

func (t *tracker) granules(s txset.Span) (first, last uint32) {
	return s.First >> t.shift, s.Last >> t.shift
}

func (t *tracker) partitionOfLine(line uint32) hetm.Partitions {
	return 1 << (line / t.partitionLines)
}

func (t *tracker) partitionOf(g uint32) hetm.Partitions { return t.partitionOfLine(g << t.shift) }

func (t *tracker) bytesOf(g uint32) []byte { return t.replica[int(g)*t.granule:][:t.granule] }

// sawWrites reports whether any of the lines was written in this round.
func (t *tracker) sawWrites(reads txset.Spans) bool {
	if !t.written.Load() {
		return false
	}
	for _, s := range reads {
		for g, last := t.granules(s); g <= last; g++ {
			if t.summary[g%summaryBits/64].Load()>>(g%64)&1 != 0 && t.marks.get(g)&writeBit != 0 {
				return true
			}
		}
	}
	return false
}

// fits reports whether the shadow has room for a commit, at worst.
func (t *tracker) fits(s *shadow, reads, writes txset.Spans, reductions int) bool {
	return len(s.written)+t.count(writes)+reductions <= s.limit && len(s.read)+t.count(reads) <= readsPerWrite*s.limit
}

func (t *tracker) count(spans txset.Spans) (n int) {
	for _, s := range spans {
		first, last := t.granules(s)
		n += int(last-first) + 1
	}
	return n
}

// record is the paper's commit callback. It runs before the writes reach the replica.
func (t *tracker) record(s *shadow, reads, writes txset.Spans, reductions txset.Reductions) {
	for _, span := range writes {
		for g, last := t.granules(span); g <= last; g++ {
			t.markWritten(s, g, readBit|writeBit)
		}
	}
	for _, r := range reductions {
		t.recordReduction(s, r)
	}
	for _, span := range reads {
		for g, last := t.granules(span); g <= last; g++ {
			if t.marks.set(g, readBit) == 0 {
				s.read = append(s.read, g)
			}
		}
	}
}

func (t *tracker) markWritten(s *shadow, g uint32, bits uint64) (first bool) {
	if t.marks.set(g, bits)&writeBit != 0 {
		t.markRewritten(g)
		return false
	}
	if word := &t.summary[g%summaryBits/64]; word.Load()>>(g%64)&1 == 0 {
		t.written.Store(true)
		word.Or(1 << (g % 64))
	}
	s.written = append(s.written, g)
	s.data = append(s.data, t.bytesOf(g)...)
	return true
}

func (t *tracker) markRewritten(g uint32) {
	if !t.maybeRewritten(g) {
		t.rewritten[g%rewrittenBits/64].Or(1 << (g % 64))
	}
}

func (t *tracker) maybeRewritten(g uint32) bool {
	return t.rewritten[g%rewrittenBits/64].Load()>>(g%64)&1 != 0
}

// recordLatest follows record, once the writes have reached the replica.
func (t *tracker) recordLatest(s *shadow) {
	for _, g := range s.written[len(s.latest)>>t.shift/hetm.LineSize:] {
		s.latest = append(s.latest, t.bytesOf(g)...)
	}
}

func (t *tracker) recordReduction(s *shadow, r txset.Reduction) {
	t.mu.Lock()
	defer t.mu.Unlock()
	g := uint32(r.Addr / t.granule)
	t.markRewritten(g) // a log may be applied beneath it
	if t.markWritten(s, g, writeBit) {
		t.saved[g] = shadowSlot{s, len(s.written) - 1}
	}
	switch sum, ok := t.reduced[r.Addr]; {
	case !ok:
		t.reduced[r.Addr] = r
	case sum.Op == r.Op:
		sum.Operand = r.Op.Apply(sum.Operand, r.Operand)
		t.reduced[r.Addr] = sum
	default:
		// Two operators do not commute, so the word cannot be replayed.
		t.marks.set(g, readBit)
	}
}

func (t *tracker) conflicts(log []hetm.Entry) (found hetm.Partitions) {
	for i, e := range log {
		t.hints.Ahead(i, len(log), func(j int) { t.hint(log[j].Line >> t.shift) })
		for g, last := t.granules(txset.Span{First: e.Line, Last: e.Line + e.Lines - 1}); g <= last; g++ {
			if t.marks.get(g)&readBit != 0 {
				found |= t.partitionOf(g)
			}
		}
	}
	return found
}

func (t *tracker) empty() bool {
	for i := range t.shadows {
		if s := &t.shadows[i]; len(s.read)+len(s.written) > 0 {
			return false
		}
	}
	return true
}

// overwrite applies a line of the CPU's log beneath the round's reductions.
func (t *tracker) overwrite(line uint32, src []byte) {
	addr := int(line) * hetm.LineSize
	copy(t.replica[addr:], src)
	slot, ok := t.saved[line>>t.shift]
	if !ok {
		return
	}
	copy(slot.shadow.data[slot.index*t.granule+addr%t.granule:], src)
	for word := addr; word < addr+hetm.LineSize; word += 8 {
		if r, ok := t.reduced[word]; ok {
			r.Fold(t.replica)
		}
	}
}

// rollBack restores partitions from the shadow and forgets them.
func (t *tracker) rollBack(discard hetm.Partitions) {
	if discard == 0 {
		return
	}
	for i := range t.shadows {
		s := &t.shadows[i]
		read := s.read[:0]
		for _, g := range s.read {
			if t.partitionOf(g)&discard == 0 {
				read = append(read, g)
			} else {
				t.marks.clear(g)
			}
		}
		s.read = read
		live := 0
		for j, g := range s.written {
			t.hints.Ahead(j, len(s.written), func(k int) {
				t.hint(s.written[k])
				mem.Hint(&t.hints, t.replica, int(s.written[k])*t.granule)
			})
			switch {
			case g == gone:
			case t.partitionOf(g)&discard == 0:
				live = j + 1
			default:
				copy(t.bytesOf(g), s.data[j*t.granule:])
				t.marks.clear(g)
				delete(t.saved, g)
				s.written[j] = gone
			}
		}
		s.written, s.data, s.latest = s.written[:live], s.data[:live*t.granule], s.latest[:live*t.granule]
	}
	for addr := range t.reduced {
		if t.partitionOf(uint32(addr/t.granule))&discard != 0 {
			delete(t.reduced, addr)
		}
	}
	if t.empty() {
		t.clearSummary()
	}
}

// seal adds the written granules to out, neighbours joined, and forgets the round.
func (t *tracker) seal(out *hetm.Chunk) {
	written := func(g uint32) bool { return t.marks.get(g)&writeBit != 0 }
	for i := range t.shadows {
		s := &t.shadows[i]
		for j, g := range s.written {
			t.hints.Ahead(j, len(s.written), func(k int) { t.hint(s.written[k]) })
			if g == gone || !written(g) {
				continue
			}
			first := g
			for first > 0 && written(first-1) {
				first--
			}
			end := first
			for ; written(end); end++ {
				t.marks.clear(end)
			}
			bytes := t.replica[int(first)*t.granule : int(end)*t.granule]
			if end-first == 1 && !t.maybeRewritten(g) {
				bytes = s.latest[j*t.granule:][:t.granule]
			}
			addLines(out, first<<t.shift, bytes)
		}
	}
	for i := range t.shadows {
		s := &t.shadows[i]
		for _, g := range s.read {
			t.marks.clear(g)
		}
		s.read, s.written, s.data, s.latest = s.read[:0], s.written[:0], s.data[:0], s.latest[:0]
	}
	clear(t.reduced)
	clear(t.saved)
	t.clearSummary()
}

func addLines(c *hetm.Chunk, line uint32, bytes []byte) {
	c.Entries = append(c.Entries, hetm.Entry{Line: line, Lines: uint32(len(bytes) / hetm.LineSize)})
	c.Data = append(c.Data, bytes...)
}

func (t *tracker) clearSummary() {
	if t.written.Swap(false) {
		clear(t.summary[:])
		clear(t.rewritten[:])
	}
}

func (t *tracker) halfFull() bool {
	for i := range t.shadows {
		if s := &t.shadows[i]; 2*len(s.written) >= s.limit || 2*len(s.read) >= readsPerWrite*s.limit {
			return true
		}
	}
	return false
}

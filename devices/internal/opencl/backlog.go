//go:build opencl

package opencl

import "github.com/hetmcached/hetmcached/hetm"

// backlog is what the device's replica and marks have yet to take in. It has each
// line once, with its last bytes, so one kernel can apply it in any order.
type backlog struct {
	index   table    // of lines
	lines   []waiter // by their numbers in index
	bytes   []byte
	unmarks []uint32 // granules
	step    int      // a later step's bytes replace an earlier one's, whatever their stamps
	staged  int      // lines that have left, while it leaves in pieces
}

type waiter struct {
	at    int // in bytes
	step  int
	stamp uint64
}

// store keeps bytes for put, and returns where.
func (b *backlog) store(bytes []byte) (at int) {
	b.bytes = append(b.bytes, bytes...)
	return len(b.bytes) - len(bytes)
}

func (b *backlog) line(at int) []byte { return b.bytes[at : at+hetm.LineSize] }

// put reports whether these are the line's newest bytes so far.
func (b *backlog) put(line uint32, stamp uint64, at int) bool {
	i := b.index.enter(line)
	if i == len(b.lines) {
		b.lines = append(b.lines, waiter{})
	} else if w := &b.lines[i]; w.step == b.step && w.stamp > stamp {
		return false
	}
	w := &b.lines[i]
	w.at, w.step, w.stamp = at, b.step, stamp
	return true
}

func (b *backlog) empty() bool { return len(b.lines) == 0 && len(b.unmarks) == 0 }

// exceeds also counts bytes that have been replaced, which bounds its memory.
func (b *backlog) exceeds(n int) bool { return len(b.bytes) > n*hetm.LineSize || len(b.unmarks) > n }

// stage moves up to limit lines and as many unmarks into a frame, and returns
// their counts and the receipt that hetm_apply owes for them.
func (b *backlog) stage(dst words, limit int, ticket uint32) (lines, unmarks int, receipt uint32) {
	lines, unmarks = min(len(b.lines)-b.staged, limit), min(len(b.unmarks), limit)
	numbers := dst[lines*hetm.LineSize:]
	for i, w := range b.lines[b.staged:][:lines] {
		line, bytes := b.index.keys[b.staged+i], b.line(w.at)
		copy(dst[i*hetm.LineSize:], bytes)
		numbers.set(i, int(line))
		receipt += lineProof(ticket, line, bytes)
	}
	rest := len(b.unmarks) - unmarks
	for i, granule := range b.unmarks[rest:] {
		numbers.set(lines+i, int(granule))
		receipt += begin(ticket, granule).proof()
	}
	b.unmarks = b.unmarks[:rest]
	if b.staged += lines; b.staged == len(b.lines) {
		b.index.reset()
		b.lines, b.bytes, b.staged = b.lines[:0], b.bytes[:0], 0
	}
	return lines, unmarks, receipt
}

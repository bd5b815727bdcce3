//go:build opencl

package opencl

import (
	"fmt"

	"github.com/hetmcached/hetmcached/hetm"
)

// A call's journal is entries. Each is a 64-bit word of a line's number, a kind
// and a detail, and then what its kind says.
const (
	entryStored  = iota // the line as the call left it
	entryFolded         // the same, if only by reductions
	entryOperand        // a reduction's operand; the detail is its word plus 8 times its operator
	entrySpans          // as many reads as the detail says, each a first and a last line
	entrySaved          // the granule that starts at the line, before the round's first write to it

	entryKindShift   = 32
	entryDetailShift = 40
)

// absorb enters a call's journal in the ledger, and returns what the call touched.
// It trusts nothing in the journal; after an error the ledger is of no use.
func (l *ledger) absorb(journal []byte) (touched hetm.Partitions, err error) {
	reads := 0
	for len(journal) >= 8 {
		head := le.Uint64(journal)
		line, kind, detail := uint32(head), uint8(head>>entryKindShift), int(head>>entryDetailShift)
		size := l.bodySize(kind, detail)
		if size == 0 || size > len(journal)-8 || line >= l.lines {
			return 0, fmt.Errorf("its journal has the malformed entry %#x", head)
		}
		body := journal[8:][:size]
		journal = journal[8+size:]

		if kind == entrySpans {
			for ; len(body) > 0; body = body[8:] {
				first, last := le.Uint32(body), le.Uint32(body[4:])
				if reads += int(last>>l.granuleShift-first>>l.granuleShift) + 1; first > last || last >= l.lines || reads > callReads {
					return 0, fmt.Errorf("its journal reads lines %d to %d of %d", first, last, l.lines)
				}
				for g := first >> l.granuleShift; g <= last>>l.granuleShift; g++ {
					l.enter(g << l.granuleShift).read = true
				}
				touched |= l.partition(last)<<1 - l.partition(first)
			}
			continue
		}

		g := l.enter(line)
		if kind == entrySaved != (g.slot < 0) {
			return 0, fmt.Errorf("its journal disagrees on whether line %d has been written in this round", line)
		}
		touched |= l.partition(line)
		switch kind {
		case entrySaved:
			g.slot = int32(l.slots())
			l.before, l.after = append(l.before, body...), append(l.after, body...)
		case entryOperand:
			l.reduce(g, line, detail%8, hetm.Reduction(detail/8), int64(le.Uint64(body)))
		default:
			g.read = g.read || kind == entryStored
			copy(l.lineIn(l.after, g, line), body)
		}
	}
	l.touched |= touched
	return touched, nil
}

// bodySize is 0 for an entry that cannot be.
func (l *ledger) bodySize(kind uint8, detail int) int {
	switch {
	case kind == entryStored, kind == entryFolded:
		return hetm.LineSize
	case kind == entryOperand && detail/8 <= int(hetm.Max):
		return 8
	case kind == entrySpans:
		return 8 * detail
	case kind == entrySaved:
		return l.granuleBytes
	}
	return 0
}

package devices

import (
	"bytes"
	"math/bits"

	"github.com/hetmcached/hetmcached/hetm"
)

func (e *emulator) Validate(log []*hetm.Chunk) (hetm.Partitions, error) {
	if err := e.acquire(); err != nil {
		return 0, err
	}
	defer e.life.RUnlock()
	held := &e.log
	held.Entries, held.Data = held.Entries[:0], held.Data[:0]
	for _, c := range log {
		held.Entries = append(held.Entries, c.Entries...)
		held.Data = append(held.Data, c.Data...)
		e.link.send(chunkBytes(c))
	}
	if e.tracker.empty() { // the results have told the host so: it launches nothing
		return 0, nil
	}
	e.link.launch()
	conflicts := e.tracker.conflicts(held.Entries)
	e.link.receive(8)
	return conflicts, nil
}

func (e *emulator) Apply(discard, keep hetm.Partitions) error {
	if err := e.acquire(); err != nil {
		return err
	}
	defer e.life.RUnlock()
	e.link.launch()
	t := &e.tracker
	t.rollBack(discard)
	// A log that is already in timestamp order, as one worker's is, needs no
	// freshness check; and most rounds have no reduction to fold in again.
	ordered := inStampOrder(e.log.Entries)
	if !ordered {
		e.stamps.reset(len(e.log.Data) / hetm.LineSize)
	}
	data := e.log.Data
	for i, entry := range e.log.Entries {
		e.prefetchAhead(e.log.Entries, i)
		addr, n := entry.Bytes()
		src := data[:n]
		data = data[n:]
		switch {
		case keep != 0 && keep&t.partitionOfLine(entry.Line) != 0:
			e.kept = append(e.kept, entry)
		case ordered && len(t.reduced) == 0:
			copyChanged(e.replica[addr:addr+n], src)
		default:
			for line := entry.Line; len(src) > 0; line, src = line+1, src[hetm.LineSize:] {
				if ordered || e.stamps.fresher(line, entry.Stamp) {
					t.overwrite(line, src[:hetm.LineSize])
				}
			}
		}
	}
	return nil
}

// copyChanged leaves alone the pages that would not change, so that a bulk copy
// does not make zeros take up memory.
func copyChanged(dst, src []byte) {
	const page = 4096
	for ; len(src) >= page; dst, src = dst[page:], src[page:] {
		if !bytes.Equal(dst[:page], src[:page]) {
			copy(dst, src[:page])
		}
	}
	copy(dst, src)
}

func inStampOrder(entries []hetm.Entry) bool {
	for i := 1; i < len(entries); i++ {
		if entries[i].Stamp < entries[i-1].Stamp {
			return false
		}
	}
	return true
}

// stampTable is the paper's timestamp array. Every later cut is newer than all
// of this one, so it need only cover the lines of one cut, not the whole region.
type stampTable struct {
	lines  []uint32 // the line plus one; open addressing
	stamps []uint64
}

func (t *stampTable) reset(lines int) {
	n := 1 << bits.Len(uint(lines+lines/2))
	if cap(t.lines) < n {
		t.lines, t.stamps = make([]uint32, n), make([]uint64, n)
	}
	t.lines, t.stamps = t.lines[:n], t.stamps[:n]
	clear(t.lines)
}

// fresher records the stamp if it is the line's newest so far.
func (t *stampTable) fresher(line uint32, stamp uint64) bool {
	mask := len(t.lines) - 1
	i := int(uint64(line)*0x9e3779b97f4a7c15>>32) & mask
	for t.lines[i] != 0 && t.lines[i] != line+1 {
		i = (i + 1) & mask
	}
	if t.lines[i] != 0 && t.stamps[i] > stamp {
		return false
	}
	t.lines[i], t.stamps[i] = line+1, stamp
	return true
}

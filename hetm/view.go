package hetm

import (
	"runtime"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// View looks at a replica outside any transaction, to warm the processor's
// caches. What it sees may be torn or never committed: use it only for hints.
type View struct {
	memory *memory
	hints  *Hints
}

// memory is a replica. A region's stays mapped while this is referred to.
type memory struct {
	replica []byte
	orecs   *orecTable // nil where no other core could have them
}

// Hints holds the prefetches of a gathering [View] until its Flush method is
// called, up to 512 of each kind. The zero value is ready, and serves one goroutine at a time.
type Hints = mem.Hints

// NewView is for devices that keep their replica in Go's address space. A kernel
// must not keep the view that it is given.
func NewView(replica []byte) View { return View{memory: &memory{replica: replica}} }

// Gather returns a view that puts its prefetches in h, with the locks of their lines.
// Scattered addresses load sooner when they are asked for together.
func (v View) Gather(h *Hints) View { return View{v.memory, h} }

// Peek returns the word at addr, which is 0 once the region is closed.
func (v View) Peek(addr int) uint64 {
	word := le.Uint64(v.memory.replica[addr:])
	runtime.KeepAlive(v.memory)
	return word
}

// PeekLine is Peek for the LineSize bytes at addr.
func (v View) PeekLine(addr int) [LineSize]byte {
	line := [LineSize]byte(v.memory.replica[addr:])
	runtime.KeepAlive(v.memory)
	return line
}

// Prefetch starts loading the line at addr. An address out of range is ignored.
func (v View) Prefetch(addr int) {
	switch m := v.memory; {
	case m == nil:
	case v.hints == nil:
		mem.Prefetch(m.replica, addr)
	default:
		mem.Hint(v.hints, m.replica, addr)
		if m.orecs != nil {
			mem.Hint(v.hints, m.orecs.orecs, int(m.orecs.Index(uint32(addr>>txset.LineShift))))
		}
	}
}

// Claim is Prefetch for n bytes that are about to be written. It takes their
// lines from whichever core has them, and if the view gathers, their locks.
func (v View) Claim(addr, n int) {
	m, lines := v.memory, txset.SpanOf(addr, n)
	if m == nil || addr < 0 || n <= 0 || n > len(m.replica)-addr {
		return
	}
	if v.hints == nil {
		for line := lines.First; line <= lines.Last; line++ {
			mem.PrefetchForWrite(m.replica, int(line)<<txset.LineShift)
		}
		return
	}
	for line := lines.First; line <= lines.Last; line++ {
		mem.HintWrite(v.hints, m.replica, int(line)<<txset.LineShift)
	}
	if m.orecs == nil {
		return
	}
	for line := lines.First; line < lines.Last; line += orecsPerLine {
		mem.HintWrite(v.hints, m.orecs.orecs, int(m.orecs.Index(line)))
	}
	mem.HintWrite(v.hints, m.orecs.orecs, int(m.orecs.Index(lines.Last)))
}

package space

import (
	"cmp"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

// Span is the bytes of a segment from Start up to End.
type Span struct{ Start, End uint32 }

// Visit is a segment that one cleaner has to itself, until Free or Leave. It is
// items end to end, live or dead, except where Skip says.
type Visit struct {
	Addr, Size int
	Home       int
	Queue      Queue
	Generation uint32 // masked
	aligned    bool
	holes      []Span
	block      int
}

// Skip returns the offset of the next item, given the end of the one before.
func (v *Visit) Skip(at int) int {
	if v.aligned {
		at = (at + hetm.LineSize - 1) &^ (hetm.LineSize - 1)
	}
	if len(v.holes) > 0 {
		i, _ := slices.BinarySearchFunc(v.holes, uint32(at), func(s Span, at uint32) int { return cmp.Compare(s.Start, at) })
		for ; i < len(v.holes) && v.holes[i].Start == uint32(at); i++ {
			at = int(v.holes[i].End)
		}
	}
	return at
}

// enter begins a visit, unless a room in the segment is not yet settled.
func (h *Heap) enter(id int, v *Visit) bool {
	b := &h.blocks[id]
	fill := fillWord(b.fill.Load())
	if b.busy || !fill.settled() {
		return false
	}
	b.busy = true
	*v = Visit{id << h.Shift, fill.end(), int(b.home), b.queue, b.generation & GenerationMask, b.aligned, append(v.holes[:0], b.holes...), id}
	slices.SortFunc(v.holes, func(a, b Span) int { return cmp.Compare(a.Start, b.Start) })
	return true
}

// claim is enter for a segment that is to be emptied.
func (h *Heap) claim(id int, v *Visit) bool {
	wasOpen := h.blocks[id].open
	h.close(id)
	entered := h.enter(id, v)
	if wasOpen && !entered {
		h.abandon(id)
	}
	return entered
}

// Free ends the visit of a segment that holds no live item any more.
func (h *Heap) Free(v *Visit) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.repay(int(h.blocks[v.block].dead.Load()))
	h.freeSegment(v.block)
}

// Leave ends a visit and keeps the segment.
func (h *Heap) Leave(v *Visit) {
	h.mu.Lock()
	defer h.mu.Unlock()
	b := &h.blocks[v.block]
	b.busy = false
	h.deadest.raise(v.block, uint32(b.dead.Load()))
}

// lookPast is how many segments that are in use a search passes over.
const lookPast = 8

// Deadest begins a visit to empty the segment with the most dead bytes, if it
// has at least that many. One in the home partition comes first.
func (h *Heap) Deadest(home, bytes int, v *Visit) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	passed := make([]int, 0, lookPast)
	defer func() {
		for _, id := range passed {
			h.deadest.raise(id, uint32(h.blocks[id].dead.Load()))
		}
	}()
	for len(passed) < lookPast {
		id := h.deadest.best(home, uint32(bytes))
		if id == none {
			break
		}
		h.deadest.set(id, 0)
		switch b := &h.blocks[id]; {
		case b.role != segment || b.busy: // Leave ranks it again
		case h.claim(id, v):
			return true
		default:
			passed = append(passed, id)
		}
	}
	return false
}

// Due begins a visit to a segment in which something may have expired by the
// given second. One in the home partition comes first. The visitor must Expect what it leaves there.
func (h *Heap) Due(home int, second uint32, v *Visit) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for range lookPast {
		id := h.soonest.best(home, ^second)
		if id == none {
			break
		}
		// First, so that an expiry noted from here on is not forgotten.
		h.soonest.set(id, 0)
		if h.blocks[id].role != segment {
			continue
		}
		if h.enter(id, v) {
			return true
		}
		h.soonest.raise(id, ^(second + 1))
	}
	return false
}

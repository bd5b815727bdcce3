package space

import (
	"math/bits"
	"slices"
)

// Only the heap knows where a large value's pages are, so one without a hold can
// move with no transaction. That is how gaps between values become whole blocks.

// gapShare is the part of the paged blocks that may be gaps while others are evicted.
const gapShare = 32

// CloseGaps empties the paged block that has the longest gap into the gaps of
// others, if those add up to enough, or with eager to anything useful. It
// returns the bytes moved, and whether that freed the block.
func (h *Heap) CloseGaps(eager bool) (moved int, freed bool) {
	h.mu.Lock()
	id, least := none, pagesPerBlock
	if !eager {
		least += pagesPerBlock * h.pageBlocks / gapShare
	}
	if h.freePages >= least {
		id = h.roomiestUnpinned()
	}
	if id == none {
		h.mu.Unlock()
		return 0, false
	}
	h.claimPages(id)
	h.mu.Unlock()
	return h.empty(id, gapsOnly)
}

func (h *Heap) roomiestUnpinned() int {
	passed := make([]int, 0, 4*lookPast)
	id := h.roomiest.best(none, 2*shortestPiece)
	for ; id != none && h.blocks[id].pins.Load() > 0 && len(passed) < cap(passed); id = h.roomiest.best(none, 2*shortestPiece) {
		h.roomiest.set(id, 0)
		passed = append(passed, id)
	}
	for _, id := range passed {
		h.rankPages(id)
	}
	return id
}

// ClearPages moves the values that are in an index's way, and returns the bytes moved.
func (h *Heap) ClearPages(o Obstacle) (moved int) {
	h.Privatize(2)
	moved, _ = h.empty(o.block, pastLimit)
	return moved
}

func (h *Heap) claimPages(id int) {
	h.blocks[id].busy = true
	h.rankPages(id)
}

func (h *Heap) empty(id int, from supply) (moved int, freed bool) {
	k := &h.blocks[id]
	h.mu.Lock()
	for len(k.blobs) > 0 {
		b := k.blobs[0]
		h.mu.Unlock()
		n := b.moveOut(id, from)
		h.mu.Lock()
		if moved += n; n == 0 {
			break
		}
	}
	defer h.mu.Unlock()
	k.busy, freed = false, k.taken == 0
	h.rankPages(id)
	return moved, freed
}

// moveOut moves one of its extents out of a block, and returns its size, or 0 if it cannot.
func (b *blob) moveOut(id int, from supply) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	h := b.heap
	i := slices.IndexFunc(b.extents, func(e extent) bool { return e.addr>>h.Shift == id })
	if b.holds > 0 || i < 0 {
		return 0
	}
	old := b.extents[i]
	pieces := b.takeLike(old, from, make([]extent, 0, pagesPerBlock/shortestPiece+1))
	if len(pieces) == 0 {
		return 0
	}
	src := h.region.Bytes(old.addr, old.size)
	for _, e := range pieces {
		src = src[copy(h.region.Bytes(e.addr, e.size), src):]
		h.region.Filled(e.addr, e.size, false)
	}
	b.extents = slices.Replace(b.extents, i, i+1, pieces...)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.shorten(b, old, extent{})
	return old.size
}

// takeLike appends extents that add up to old and start as far into a page, or none at all.
func (b *blob) takeLike(old extent, from supply, pieces []extent) []extent {
	h := b.heap
	h.mu.Lock()
	defer h.mu.Unlock()
	skip, left := old.addr&(h.pageSize()-1), old.size
	for pages := bits.OnesCount64(h.pagesOf(old)); pages > 0; {
		e := h.takePages(b, pages, from)
		if e.size == 0 {
			for _, e := range pieces {
				h.shorten(b, e, extent{})
			}
			return nil
		}
		pages -= h.pagesFor(e.size)
		e = extent{e.addr + skip, min(e.size-skip, left)}
		pieces, skip, left = append(pieces, e), 0, left-e.size
	}
	return pieces
}

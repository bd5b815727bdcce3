package space

import (
	"fmt"
	"math/bits"
	"slices"
)

// Audit is what a heap says that it holds, to be compared with the index.
type Audit struct {
	Segments []Visit        // those of this generation
	Linked   map[Ref]Window // the large values of this generation
	Pending  bool           // some room is not settled
}

// Check verifies the heap's own lists and counts. No transaction may be running,
// and nothing may be being cleaned.
func (h *Heap) Check() (Audit, error) {
	h.mu.Lock()
	blobs := len(h.large.links)
	h.mu.Unlock()
	// Holds may come and go meanwhile, so every blob is locked.
	for id := range uint32(blobs) {
		h.blob(id).mu.Lock()
		defer h.blob(id).mu.Unlock()
	}
	h.mu.Lock()
	defer h.mu.Unlock()

	a := Audit{Linked: map[Ref]Window{}}
	taken, err := h.checkBlobs(blobs, &a)
	if err != nil {
		return a, err
	}
	var roles [paged + 1]int
	freePages, pinned := 0, 0
	for id := range h.blocks {
		b := &h.blocks[id]
		roles[b.role]++
		pinned += int(min(b.pins.Load(), 1))
		switch {
		case b.taken != taken[id] || (b.role == paged) != (b.taken != 0):
			return a, fmt.Errorf("block %d has role %d and pages %#x, but values have %#x", id, b.role, b.taken, taken[id])
		case (b.role == index) != (id%h.Blocks < h.indexes[id/h.Blocks].count):
			return a, fmt.Errorf("block %d has role %d, and its partition %d of index", id, b.role, h.indexes[id/h.Blocks].count)
		case b.role == paged:
			freePages += bits.OnesCount64(^b.taken)
		case b.role == segment && !h.isFlushed(b):
			var v Visit
			if h.enter(id, &v) {
				a.Segments, b.busy = append(a.Segments, v), false
			} else {
				a.Pending = true
			}
		}
	}
	if pinned != int(h.pinned.Load()) || (pinned > 0 || h.lent.Load() != 0) && !h.Holding() {
		return a, fmt.Errorf("%d blocks are pinned, and counted as %d, for %d held bytes", pinned, h.pinned.Load(), h.held.Load())
	}
	listed := [...]int{segment: h.open.len + h.flushed.len, paged: h.pageBlocks, index: h.indexTotal()}
	for _, l := range h.segments {
		listed[segment] += l.len
	}
	for p := range h.free {
		for r, l := range h.free[p] {
			listed[r] += l.len
		}
	}
	if used := roles[index] + roles[segment] + roles[paged]; listed != roles || used != int(h.used.Load()) || freePages != h.freePages {
		return a, fmt.Errorf("blocks by role are %v with %d free pages, but counted as %v with %d, and %d used", roles, freePages, listed, h.freePages, h.used.Load())
	}
	return a, nil
}

// checkBlobs returns the pages that values have in each block.
func (h *Heap) checkBlobs(blobs int, a *Audit) (taken map[int]uint64, err error) {
	taken = map[int]uint64{}
	queued := 0
	for id := range uint32(blobs) {
		b, size := h.blob(id), 0
		for _, e := range b.extents {
			block, pages := e.addr>>h.Shift, h.pagesOf(e)
			if taken[block]&pages != 0 || !slices.Contains(h.blocks[block].blobs, b) {
				return nil, fmt.Errorf("large value %d has pages %#x of block %d, which are not its own", id, pages, block)
			}
			taken[block] |= pages
			size += e.size
		}
		if size != int(b.size) || size > 0 && b.holds == 0 && b.state != linked {
			return nil, fmt.Errorf("large value %d has %d bytes of pages, a size of %d, %d holds and state %d", id, size, b.size, b.holds, b.state)
		}
		if b.state == linked && b.generation == h.current.Load().number {
			a.Linked[b.ref()] = Window{b.ref(), b.front, b.size}
			queued += int(b.queued)
		}
	}
	l := &h.large
	if n, bytes := l.queues[Probation].len+l.queues[Main].len, l.bytes[Probation]+l.bytes[Main]; n != len(a.Linked) || bytes != queued {
		return nil, fmt.Errorf("%d large values of %d bytes are linked, but %d of %d queued", len(a.Linked), queued, n, bytes)
	}
	return taken, nil
}

package space

// Obstacle is what is in the block that an index needs next. The zero value is nothing.
type Obstacle struct {
	Segment *Visit // to be compacted
	Pages   bool   // to be moved, by ClearPages
	block   int
}

// IndexBlocks returns how many of a partition's first blocks are its index.
func (h *Heap) IndexBlocks(partition int) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.indexes[partition].count
}

// GrowIndex adds the next block to a partition's index, if the limit allows.
// If that block is in use, it joins the index as soon as it has been emptied.
func (h *Heap) GrowIndex(partition int, v *Visit) Obstacle {
	h.mu.Lock()
	defer h.mu.Unlock()
	x := &h.indexes[partition]
	if x.count == h.Blocks || !h.mayTake() {
		return Obstacle{}
	}
	x.growing = true
	id := partition*h.Blocks + x.count
	switch b := &h.blocks[id]; {
	case b.role < loose:
		h.vacate(id, index)
	case b.role == segment && h.claim(id, v):
		return Obstacle{Segment: v}
	case b.role == paged && !b.busy:
		h.claimPages(id)
		return Obstacle{Pages: true, block: id}
	}
	return Obstacle{}
}

// TrimIndex frees all but the first blocks of a partition's index.
func (h *Heap) TrimIndex(partition, blocks int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	x := &h.indexes[partition]
	for x.growing = false; x.count > blocks; {
		x.count--
		h.recast(partition*h.Blocks+x.count, exposed)
	}
}

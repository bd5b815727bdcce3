package space

// SetLimit changes how many blocks may be in use, up to Geometry.Limit.
func (h *Heap) SetLimit(blocks int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.limit.Store(int64(blocks))
}

// CurrentLimit returns how many blocks may be in use.
func (h *Heap) CurrentLimit() int { return int(h.limit.Load()) }

// Overdraw lets Geometry.Overdraft blocks be used beyond the limit, or stops that.
func (h *Heap) Overdraw(on bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.overdrawn = on
}

// Retire takes one step towards having as many blocks out of service as the
// limit has fallen by, with their memory given back. It reports whether it took one.
func (h *Heap) Retire() bool {
	h.mu.Lock()
	surplus := h.Limit - max(h.CurrentLimit(), int(h.used.Load()))
	for p := range h.free {
		surplus -= h.free[p][retired].len
	}
	if surplus <= 0 {
		defer h.mu.Unlock()
		return h.Available() >= 0 && surplus < 0 && h.recall()
	}
	id := h.findFree(none, exposed, private)
	if id == none {
		h.mu.Unlock()
		return false
	}
	wasExposed := h.blocks[id].role == exposed
	h.recast(id, loose)
	h.mu.Unlock()

	if wasExposed {
		h.region.Privatize(id<<h.Shift, h.BlockSize())
	}
	h.region.Release(id<<h.Shift, h.BlockSize())

	h.mu.Lock()
	defer h.mu.Unlock()
	h.vacate(id, retired)
	return true
}

// recall brings a block back into service, in the partition that has lost the most.
func (h *Heap) recall() bool {
	most := 0
	for p := range h.free {
		if h.free[p][retired].len > h.free[most][retired].len {
			most = p
		}
	}
	id := h.free[most][retired].first()
	if id != none {
		h.recast(id, private)
	}
	return id != none
}

// takeFree is findFree for a block that is about to be used. It does not wait
// for Retire to bring blocks back after the limit has risen.
func (h *Heap) takeFree(home int, roles ...role) int {
	id := h.findFree(home, roles...)
	if id == none && h.richest(private, exposed) == none && h.recall() {
		id = h.findFree(home, roles...)
	}
	return id
}

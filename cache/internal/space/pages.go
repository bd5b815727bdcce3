package space

import (
	"math/bits"
	"slices"
)

const (
	pageShift     = 6 // from a block's
	pagesPerBlock = 1 << pageShift
	// shortestPiece is the fewest pages that a value is split to fill. Filling
	// every gap would in time cut each value into single pages.
	shortestPiece = 4
)

// extent is a piece of a value, within one block. It has its pages to itself.
type extent struct{ addr, size int }

func (h *Heap) pageSize() int { return h.BlockSize() >> pageShift }

func (h *Heap) pagesFor(bytes int) int { return (bytes + h.pageSize() - 1) >> (h.Shift - pageShift) }

// pagesOf returns a bit for each page of its block that the extent touches.
func (h *Heap) pagesOf(e extent) uint64 {
	if e.size == 0 {
		return 0
	}
	at := e.addr & (h.BlockSize() - 1)
	first := at >> (h.Shift - pageShift)
	return pageRun(first, h.pagesFor(at+e.size)-first)
}

func pageRun(first, n int) uint64 { return ^uint64(0) >> (pagesPerBlock - n) << first }

// findRun returns the first run of at least n free pages, or else the longest.
func findRun(taken uint64, n int) (first, length int) {
	for at, free := 0, ^taken; free != 0 && length < n; {
		gap := bits.TrailingZeros64(free)
		run := bits.TrailingZeros64(^(free >> gap))
		if run > length {
			first, length = at+gap, run
		}
		at, free = at+gap+run, free>>(gap+run)
	}
	return first, length
}

// supply is where takePages may get a whole block.
type supply uint8

const (
	gapsOnly supply = iota
	withinLimit
	pastLimit
)

// takePages gives b a run of up to n pages. Its size is 0 if there is none.
func (h *Heap) takePages(b *blob, n int, from supply) extent {
	id := none
	if n < pagesPerBlock || from == gapsOnly {
		id = h.roomiest.best(none, uint32(min(n, shortestPiece)))
	}
	if id == none && (from == pastLimit || from == withinLimit && h.mayTake()) {
		if id = h.takeFree(h.homeOf(b), private); id != none {
			h.recast(id, paged)
			h.pageBlocks++
			h.freePages += pagesPerBlock
		}
	}
	if id == none {
		return extent{}
	}
	k := &h.blocks[id]
	first, length := findRun(k.taken, n)
	length = min(length, n)
	k.taken |= pageRun(first, length)
	if k.blobs = append(k.blobs, b); b.holds > 0 {
		h.pin(id, 1)
	}
	h.freePages -= length
	h.rankPages(id)
	return extent{id<<h.Shift + first*h.pageSize(), length * h.pageSize()}
}

// homeOf returns the partition of a value's last block, whose neighbours may be
// free too. It returns none once the next of those is about to be wanted by the
// index, which could not move it while the value is held.
func (h *Heap) homeOf(b *blob) int {
	const indexHeadroom = 64 // one part in these of a partition
	if len(b.extents) == 0 {
		return none
	}
	p := b.extents[len(b.extents)-1].addr >> h.Shift / h.Blocks
	if next := h.free[p][private].first(); next%h.Blocks < h.indexes[p].count+h.Blocks/indexHeadroom {
		return none
	}
	return p
}

// shorten frees the pages that one of b's extents no longer needs.
func (h *Heap) shorten(b *blob, was, now extent) {
	id := was.addr >> h.Shift
	k, freed := &h.blocks[id], h.pagesOf(was)&^h.pagesOf(now)
	k.taken &^= freed
	h.freePages += bits.OnesCount64(freed)
	if now.size == 0 {
		h.forget(id, b)
	}
	h.rankPages(id)
}

// forget notes that b has one extent fewer in a block.
func (h *Heap) forget(id int, b *blob) {
	k := &h.blocks[id]
	i := slices.Index(k.blobs, b)
	if k.blobs = slices.Delete(k.blobs, i, i+1); b.holds > 0 {
		h.pin(id, -1)
	}
}

// rankPages follows any change to a paged block, and frees it once it is empty.
func (h *Heap) rankPages(id int) {
	k, longest := &h.blocks[id], 0
	if !k.busy && k.taken != 0 {
		_, longest = findRun(k.taken, pagesPerBlock)
	}
	h.roomiest.set(id, uint32(longest))
	if !k.busy && k.taken == 0 {
		h.pageBlocks--
		h.freePages -= pagesPerBlock
		h.vacate(id, private)
	}
}

// Spans appends the held bytes from offset on to dst, until dst is at its capacity.
func (d Hold) Spans(dst [][]byte, offset int) [][]byte {
	b := d.lock()
	defer b.mu.Unlock()
	b.each(int(b.front-d.front)+offset, int(d.size)-offset, func(e extent) bool {
		if len(dst) < cap(dst) {
			dst = append(dst, b.heap.region.Bytes(e.addr, e.size))
		}
		return len(dst) < cap(dst)
	})
	return dst
}

// each calls fn with the pieces of n bytes from offset on, while it returns true.
func (b *blob) each(offset, n int, fn func(extent) bool) {
	for _, e := range b.extents {
		if offset >= e.size {
			offset -= e.size
			continue
		}
		e = extent{e.addr + offset, min(e.size-offset, n)}
		if n <= 0 || !fn(e) {
			return
		}
		offset, n = 0, n-e.size
	}
}

// reportFilled tells the region of bytes written outside any transaction.
func (b *blob) reportFilled(offset, n int) {
	b.each(offset, n, func(e extent) bool {
		b.heap.region.Filled(e.addr, e.size, false)
		return true
	})
}

// Grow adds up to n bytes to the value and to the hold, before or after the
// rest, and returns how many. 0 means that a block must be freed or privatized.
// The caller has the value from NewBlob or BeginGrowth.
func (d *Hold) Grow(n int, before bool) (added int) {
	b := d.lock()
	defer b.mu.Unlock()
	h := b.heap
	h.mu.Lock()
	defer h.mu.Unlock()
	added = b.useSlack(n, before)
	if !before {
		defer b.straighten(len(b.extents))
	}
	for pieces := 0; added < n && pieces < pagesPerBlock; pieces++ { // others are waiting for the lock
		e := h.takePages(b, h.pagesFor(n-added), withinLimit)
		if e.size == 0 {
			break
		}
		size := min(e.size, n-added)
		added += size
		if before {
			b.extents = slices.Insert(b.extents, 0, extent{e.addr + e.size - size, size})
		} else {
			b.attach(extent{e.addr, size})
		}
	}
	if b.size += uint32(added); before {
		b.front += uint32(added)
	}
	d.front, d.size = b.front, b.size
	return added
}

// straighten puts the whole blocks among the extents from this one on, which are
// still empty, in the order of their addresses. A copy then streams through those that adjoin.
func (b *blob) straighten(from int) {
	end := from
	for end < len(b.extents) && b.extents[end].size == b.heap.BlockSize() {
		end++
	}
	slices.SortFunc(b.extents[from:end], func(x, y extent) int { return x.addr - y.addr })
}

// useSlack grows the first or last extent over the rest of its page.
func (b *blob) useSlack(n int, before bool) int {
	if len(b.extents) == 0 {
		return 0
	}
	inPage := b.heap.pageSize() - 1
	if e := &b.extents[0]; before {
		n = min(n, e.addr&inPage)
		e.addr, e.size = e.addr-n, e.size+n
		return n
	}
	e := &b.extents[len(b.extents)-1]
	n = min(n, -(e.addr+e.size)&inPage)
	e.size += n
	return n
}

// attach puts an extent at the end, as part of the last if it continues that.
func (b *blob) attach(e extent) {
	h := b.heap
	if n := len(b.extents); n > 0 && e.addr&(h.BlockSize()-1) != 0 {
		if last := &b.extents[n-1]; last.addr+last.size == e.addr {
			last.size += e.size
			h.forget(e.addr>>h.Shift, b)
			return
		}
	}
	b.extents = append(b.extents, e)
}

func (b *blob) dropBack(n int) {
	for b.size -= uint32(n); n > 0; {
		last := len(b.extents) - 1
		was := b.extents[last]
		now := extent{was.addr, max(was.size-n, 0)}
		b.heap.shorten(b, was, now)
		if b.extents[last], n = now, n-was.size; now.size == 0 {
			b.extents = b.extents[:last]
		}
	}
}

func (b *blob) dropFront(n int) {
	b.size, b.front = b.size-uint32(n), b.front-uint32(n)
	gone := 0
	for n > 0 {
		was := b.extents[gone]
		cut := min(n, was.size)
		now := extent{was.addr + cut, was.size - cut}
		b.heap.shorten(b, was, now)
		if b.extents[gone], n = now, n-cut; now.size == 0 {
			gone++
		}
	}
	b.extents = slices.Delete(b.extents, 0, gone)
}

// BeginGrowth waits until no one else is adding to the value, widens the hold
// to its latest version, and makes sure that n more bytes may be held. Unless it
// returns false, EndGrowth must follow.
func (d *Hold) BeginGrowth(n int) bool {
	d.blob.growing.Lock()
	b := d.lock()
	defer b.mu.Unlock()
	h := b.heap
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.canHold(n) {
		b.growing.Unlock()
		return false
	}
	h.held.Add(int64(b.size) + int64(n) - int64(b.charged))
	b.charged, d.front, d.size = b.size+uint32(n), b.front, b.size
	return true
}

// Filled says that the bytes that were added to an earlier version have been written.
func (d Hold) Filled(earlier Window) {
	b := d.lock()
	defer b.mu.Unlock()
	before := int(b.front - earlier.Front)
	b.reportFilled(0, before)
	b.reportFilled(before+int(earlier.Size), int(b.size-earlier.Size)-before)
}

// EndGrowth drops whatever lies outside the version that an item now points to.
func (d Hold) EndGrowth(keep Window) {
	b := d.lock()
	defer b.growing.Unlock()
	defer b.mu.Unlock()
	b.heap.mu.Lock()
	defer b.heap.mu.Unlock()
	b.dropFront(int(b.front - keep.Front))
	b.dropBack(int(b.size - keep.Size))
	b.countLent()
}

// PageBytes returns the memory that a large value of the given size takes.
func (h *Heap) PageBytes(size int) int { return h.pagesFor(size) * h.pageSize() }

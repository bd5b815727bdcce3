package space

import (
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// Queue is the order in which a segment or a large value waits to be evicted.
type Queue uint8

// The queues.
const (
	Probation Queue = iota // what has not been used again since it was stored
	Main                   // what has
	Heads                  // the items that point to large values; these go with their values
	queues
)

// fillWord is how far a segment is filled. Room is taken by changing this one
// word, so a writer takes no lock until it needs another segment.
type fillWord uint64

const (
	fillEnd     fillWord = 1<<17 - 1 // the bytes handed out
	fillClosed  fillWord = 1 << 17
	fillPending fillWord = 1 << 18 // times the rooms that are not yet settled
	fillSerial  fillWord = 1 << 32 // times the uses that the block has had
)

func (w fillWord) end() int       { return int(w & fillEnd) }
func (w fillWord) settled() bool  { return w%fillSerial < fillPending }
func (w fillWord) serial() uint64 { return uint64(w / fillSerial) }

// GenerationMask is the bits of a generation's number that the region records.
const GenerationMask = 1<<24 - 1

// generation is the time between two flushes. A segment holds items of one only.
type generation struct {
	number uint32
	// open has the segments being filled, by stripe, home partition and queue:
	// a serial, above the block plus one. The last stripe is the device's.
	open []atomic.Uint64
}

func (h *Heap) newGeneration(number uint32) *generation {
	return &generation{number, make([]atomic.Uint64, (h.Stripes+1)*h.Partitions*int(queues))}
}

// Room is bytes of a segment that one operation may put an item in. The segment
// is not cleaned until the room is settled.
type Room struct {
	Addr       int
	Size       int32
	Generation uint32 // masked; an item of another must not go here
}

// Writer takes room. It serves one goroutine at a time.
type Writer struct {
	// Stripe picks the segments. A writer that meets another there moves on, so
	// only as many segments are open as there are cores at work.
	Stripe int
	// Opened has a bit for each partition that it opened a segment for.
	Opened hetm.Partitions
	// Cleaning lets it pass the limit, for the block that it is about to free.
	Cleaning bool
	// Anywhere makes it try all open segments when it cannot have a new one.
	Anywhere bool
}

// Take returns room for an item with a key in the home partition, or false if
// a block must be freed first.
func (h *Heap) Take(w *Writer, home int, q Queue, size int) (Room, bool) {
	return h.take(w, w.Stripe, home, q, size)
}

// TakeLines is Take for the device. Its rooms share no line, or their
// transactions would conflict; compaction wins the padding back.
func (h *Heap) TakeLines(w *Writer, home int, q Queue, size int) (Room, bool) {
	return h.take(w, h.Stripes, home, q, (size+hetm.LineSize-1)&^(hetm.LineSize-1))
}

func (h *Heap) take(w *Writer, stripe, home int, q Queue, size int) (Room, bool) {
	for {
		g := h.current.Load()
		slot := &g.open[(stripe*h.Partitions+home)*int(queues)+int(q)]
		ref := slot.Load()
		if id := int(uint32(ref)) - 1; id != none {
			fill := &h.blocks[id].fill
			if old := fillWord(fill.Load()); old.serial() == ref>>32 && h.fits(old, size) {
				if fill.CompareAndSwap(uint64(old), uint64(old+fillPending+fillWord(size))) {
					return Room{id<<h.Shift + old.end(), int32(size), g.number & GenerationMask}, true
				}
				if stripe < h.Stripes && !w.Cleaning {
					w.Stripe = (stripe + 1) % h.Stripes
					stripe = w.Stripe
				}
				continue
			}
		}
		if h.openSegment(w, g, slot, ref, home, q, stripe == h.Stripes) {
			continue
		}
		if w.Anywhere && stripe < h.Stripes {
			return h.takeAnywhere(q, size)
		}
		return Room{}, false
	}
}

func (h *Heap) fits(w fillWord, size int) bool {
	return w&fillClosed == 0 && w.end()+size <= h.BlockSize()
}

// openSegment replaces the segment that slot referred to, and reports whether to look there again.
func (h *Heap) openSegment(w *Writer, g *generation, slot *atomic.Uint64, ref uint64, home int, q Queue, aligned bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.current.Load() != g || slot.Load() != ref {
		return true
	}
	if !w.Cleaning && !h.mayTake() {
		return false
	}
	// An item in its key's partition ties no other to it in a round.
	id := h.takeFree(home, exposed, private)
	if id == none {
		return false
	}
	if old := int(uint32(ref)) - 1; old != none && fillWord(h.blocks[old].fill.Load()).serial() == ref>>32 {
		defer h.freeIfUnused(old)
		h.close(old)
	}
	h.recast(id, segment)
	if !w.Cleaning {
		h.advance(h.BlockSize(), h.BlockSize())
	}
	b := &h.blocks[id]
	b.queue, b.home, b.open, b.aligned, b.generation, b.born = q, uint8(home), true, aligned, g.number, h.now
	b.dead.Store(0)
	h.deadest.set(id, 0)
	h.soonest.set(id, 0)
	fill := fillWord(b.fill.Load())&^(fillSerial-1) + fillSerial
	b.fill.Store(uint64(fill))
	h.links.push(&h.open, id)
	slot.Store(fill.serial()<<32 | uint64(id+1))
	w.Opened |= 1 << home
	return true
}

func (h *Heap) takeAnywhere(q Queue, size int) (Room, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id := h.open.last(); id != none; id = h.links.newerThan(id) {
		b := &h.blocks[id]
		for old := fillWord(b.fill.Load()); b.queue == q && !b.aligned && h.fits(old, size); old = fillWord(b.fill.Load()) {
			if b.fill.CompareAndSwap(uint64(old), uint64(old+fillPending+fillWord(size))) {
				return Room{id<<h.Shift + old.end(), int32(size), b.generation & GenerationMask}, true
			}
		}
	}
	return Room{}, false
}

// close stops a segment from filling, and puts it in its queue.
func (h *Heap) close(id int) {
	b := &h.blocks[id]
	b.fill.Or(uint64(fillClosed))
	if b.role == segment && b.open && !h.isFlushed(b) {
		h.links.remove(&h.open, id)
		h.links.push(&h.segments[b.queue], id)
		b.open, b.born = false, h.now
	}
}

func (h *Heap) isFlushed(b *block) bool { return b.generation != h.current.Load().number }

// Settle ends a room, whose first used bytes now hold an item.
func (h *Heap) Settle(r Room, used int) {
	id := r.Addr >> h.Shift
	b, at, size := &h.blocks[id], r.Addr&(h.BlockSize()-1), int(r.Size)
	for used == 0 {
		old := fillWord(b.fill.Load())
		if old&fillClosed != 0 || old.end() != at+size {
			break
		}
		if b.fill.CompareAndSwap(uint64(old), uint64(old-fillPending-fillWord(size))) {
			return
		}
	}
	if used < size {
		h.Kill(r.Addr, size-used)
	}
	// An item is followed by padding to its line's end, or by a hole.
	from := min((used+hetm.LineSize-1)&^(hetm.LineSize-1), size)
	if from == size {
		b.fill.Add(^uint64(fillPending - 1))
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	b.addHole(Span{uint32(at + from), uint32(at + size)})
	b.fill.Add(^uint64(fillPending - 1))
	h.freeIfUnused(id)
}

func (b *block) addHole(hole Span) {
	b.holeBytes += hole.End - hole.Start
	switch n := len(b.holes); {
	case n > 0 && b.holes[n-1].End == hole.Start:
		b.holes[n-1].End = hole.End
	case n > 0 && b.holes[n-1].Start == hole.End:
		b.holes[n-1].Start = hole.Start
	default:
		b.holes = append(b.holes, hole)
	}
}

// freeIfUnused frees a closed segment that is all holes: the rooms of a
// transaction that was undone, or of stores that fitted their old places.
func (h *Heap) freeIfUnused(id int) {
	b := &h.blocks[id]
	if fill := fillWord(b.fill.Load()); b.role == segment && !b.busy && fill&fillClosed != 0 && fill.settled() && fill.end() == int(b.holeBytes) {
		h.freeSegment(id)
	}
}

// Kill notes that size bytes at addr are no longer an item. It may come after
// the segment has been cleaned, which at worst gets another cleaned early.
func (h *Heap) Kill(addr, size int) {
	id := addr >> h.Shift
	dead := h.blocks[id].dead.Add(int32(size))
	// The ranking is shared by all cores, so it hears only of each 64th of a block,
	// and of each 8th once compacting that block has become cheap.
	step := h.Shift - 6
	if int(dead) > h.BlockSize()/4 {
		step = h.Shift - 3
	}
	if before := dead - int32(size); before == 0 || before>>step != dead>>step {
		h.deadest.raise(id, uint32(dead))
	}
}

// PrefetchKill readies Kill for an address.
func (h *Heap) PrefetchKill(addr int) {
	mem.PrefetchForWrite(h.blocks, addr>>h.Shift)
	h.deadest.prefetch(addr >> h.Shift)
}

// Expect notes that the item at addr expires at the given second.
func (h *Heap) Expect(addr int, second uint32) { h.soonest.raise(addr>>h.Shift, ^second) }

// Flush begins a new generation, and returns its masked number. Everything
// stored so far is dead, and DropFlushed frees it. No transaction may be running.
func (h *Heap) Flush() uint32 {
	h.mu.Lock()
	defer h.mu.Unlock()
	g := h.newGeneration(h.current.Load().number + 1)
	h.current.Store(g)
	for q := range h.segments {
		h.links.prepend(&h.flushed, &h.segments[q])
	}
	h.links.prepend(&h.flushed, &h.open)
	h.large.flush()
	h.restart()
	return g.number & GenerationMask
}

// DropFlushed frees a segment or large value from before a flush, and reports whether there was one.
func (h *Heap) DropFlushed() bool {
	h.mu.Lock()
	for id := h.flushed.last(); id != none; id = h.links.newerThan(id) {
		if b := &h.blocks[id]; !b.busy && fillWord(b.fill.Or(uint64(fillClosed))).settled() {
			h.freeSegment(id)
			h.mu.Unlock()
			return true
		}
	}
	id := h.large.flushed.last()
	if id == none {
		h.mu.Unlock()
		return false
	}
	ref := h.blob(uint32(id)).ref()
	h.mu.Unlock()
	h.Unlink(ref)
	return true
}

func (h *Heap) freeSegment(id int) {
	b := &h.blocks[id]
	if h.isFlushed(b) {
		h.links.remove(&h.flushed, id)
	} else {
		h.links.remove(&h.segments[b.queue], id)
	}
	if b.holes, b.holeBytes = b.holes[:0], 0; cap(b.holes) > 8 {
		b.holes = nil
	}
	h.deadest.set(id, 0)
	h.soonest.set(id, 0)
	h.vacate(id, exposed)
}

package space

import (
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// SmallestBlob is a bound that every large value's length exceeds.
const SmallestBlob = 3800

// Ref names a large value for as long as it lasts: a serial, above an id. It is never 0.
type Ref uint64

// Window is one version of a large value. Bytes can be added at either end, but
// none ever changes, so every version is still there while the latest is.
type Window struct {
	Ref   Ref
	Front uint32 // how many of its bytes were prepended
	Size  uint32
}

type blobState uint8

const (
	filling  blobState = iota // no transaction can reach it
	adopted                   // one operation may link it
	linked                    // an item points to it
	unlinked                  // none does or will
)

// blob is a large value. It is freed when it is not linked and has no holds.
type blob struct {
	heap    *Heap
	id      uint32
	growing sync.Mutex // held from adding bytes until they are linked or dropped

	mu          sync.Mutex // comes before Heap.mu
	serial      uint32
	holds       int32
	charged     uint32 // its part of Heap.held
	loans       int32  // the holds that are lent
	lent        int32  // its part of Heap.lent
	front, size uint32
	extents     []extent
	state       blobState

	// Guarded by Heap.mu, under which the serial of a queued blob stands still too.
	queue      Queue
	generation uint32
	queued     uint32 // its part of the queue's bytes
	hash       uint64
	born       clock
}

type blobChunk [256]blob

// largeValues is the blobs' queues. Heap.mu guards it.
type largeValues struct {
	links   links
	queues  [Heads]list
	bytes   [Heads]int
	longest int // of all since the last flush
	// heaviest is the blocks that the longest lies in, or 0 while all together
	// lie in no more than their safe share. It is read without the lock.
	heaviest atomic.Int64
	flushed  list
	unused   list
}

func (l *largeValues) flush() {
	for q := range l.queues {
		l.links.prepend(&l.flushed, &l.queues[q])
		l.bytes[q] = 0
	}
	l.longest = 0
	l.heaviest.Store(0)
}

func (b *blob) ref() Ref { return Ref(b.serial)<<32 | Ref(b.id) }

// blob returns nil for an id that was never given out.
func (h *Heap) blob(id uint32) *blob {
	const n = uint32(len(blobChunk{}))
	if int(id/n) < len(h.table) {
		if chunk := h.table[id/n].Load(); chunk != nil {
			return &chunk[id%n]
		}
	}
	return nil
}

// lock returns the blob locked, or nil if it has been freed.
func (h *Heap) lock(ref Ref) *blob {
	b := h.blob(uint32(ref))
	if b == nil {
		return nil
	}
	if b.mu.Lock(); b.ref() != ref {
		b.mu.Unlock()
		return nil
	}
	return b
}

// Hold keeps a version of a large value in its place. The zero value holds nothing.
type Hold struct {
	blob   *blob
	serial uint32
	front  uint32
	size   uint32
	lent   bool
}

// Len returns the length of what is held.
func (d Hold) Len() int { return int(d.size) }

// Held reports whether anything is held, even if it is still empty.
func (d *Hold) Held() bool { return d.blob != nil }

// In reports whether it is h that has the value.
func (d Hold) In(h *Heap) bool { return d.blob.heap == h }

// Window names what is held.
func (d Hold) Window() Window { return Window{Ref(d.serial)<<32 | Ref(d.blob.id), d.front, d.size} }

func (d Hold) lock() *blob {
	b := d.blob
	if b.mu.Lock(); b.serial != d.serial || b.holds == 0 {
		b.mu.Unlock()
		panic("cache: Pages used after Release")
	}
	return b
}

// Holding reports whether any hold has not been released.
func (h *Heap) Holding() bool { return h.held.Load() != 0 }

// Fits reports whether size more bytes could be held if all else were evicted.
func (h *Heap) Fits(size int) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.canHold(size)
}

// WillFit is Fits for when the holds that are not lent have ended.
func (h *Heap) WillFit(size int) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return int(h.lent.Load())<<h.Shift+size <= h.holdable()
}

// Freeable returns how many blocks would be available if all that is not held were evicted.
func (h *Heap) Freeable() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.unheld() >> h.Shift
}

func (h *Heap) canHold(size int) bool { return size <= h.unheld() }

func (h *Heap) unheld() int {
	return h.holdable() - max(int(h.held.Load()), int(h.pinned.Load())<<h.Shift)
}

// holdable is the bytes that evicting everything would leave for holds.
func (h *Heap) holdable() int {
	const headAndEnds = 2
	// Open segments are evicted last. Under a lowered limit they can be most of the memory.
	limit := h.CurrentLimit()
	return (limit - h.indexTotal() - min(h.open.len, limit/8) - headAndEnds) << h.Shift
}

// Lend marks a hold that leaves the cache's own calls, and so may last for any time.
func (d Hold) Lend() Hold {
	b := d.lock()
	defer b.mu.Unlock()
	d.lent = true
	b.loans++
	b.countLent()
	return d
}

// countLent follows a change to the loans or the extents. A hold on an early
// version keeps the whole value in its place.
func (b *blob) countLent() {
	if lent := min(b.loans, 1) * int32(len(b.extents)); lent != b.lent {
		b.heap.lent.Add(int64(lent - b.lent))
		b.lent = lent
	}
}

// pin counts an extent of a held value, or with -1 stops counting it.
func (h *Heap) pin(block int, n int32) {
	if now := h.blocks[block].pins.Add(n); now == max(n, 0) {
		h.pinned.Add(int64(n))
	}
}

func (b *blob) pinAll(n int32) {
	for _, e := range b.extents { // or each atomic step would wait for its own miss
		mem.PrefetchForWrite(b.heap.blocks, e.addr>>b.heap.Shift)
	}
	for _, e := range b.extents {
		b.heap.pin(e.addr>>b.heap.Shift, n)
	}
}

// Footprint returns the bytes of the blocks that the hold keeps from other uses.
func (d Hold) Footprint() int {
	if !d.Held() {
		return 0
	}
	b := d.lock()
	defer b.mu.Unlock()
	return len(b.extents) << b.heap.Shift
}

// NewBlob returns a hold on an empty value that may Grow to size bytes, or false
// if other holds leave no room for that.
func (h *Heap) NewBlob(size int) (Hold, bool) {
	h.mu.Lock()
	l := &h.large
	if !h.canHold(size) || l.unused.len == 0 && !h.addChunk() {
		h.mu.Unlock()
		return Hold{}, false
	}
	b := h.blob(uint32(l.unused.first()))
	l.links.remove(&l.unused, int(b.id))
	h.held.Add(int64(size))
	h.mu.Unlock()

	b.mu.Lock()
	defer b.mu.Unlock()
	b.holds, b.charged, b.state = 1, uint32(size), filling
	return Hold{blob: b, serial: b.serial}, true
}

func (h *Heap) addChunk() bool {
	l, chunk := &h.large, new(blobChunk)
	first := len(l.links)
	if first/len(chunk) == len(h.table) {
		return false
	}
	l.links = append(l.links, make(links, len(chunk))...)
	for i := range chunk {
		chunk[i].heap, chunk[i].id, chunk[i].serial, chunk[i].state = h, uint32(first+i), 1, unlinked
		l.links.push(&l.unused, first+i)
	}
	h.table[first/len(chunk)].Store(chunk)
	return true
}

// Pin holds a version that an item pointed to. It fails if the value has been
// freed since, and then the item is gone too.
func (h *Heap) Pin(w Window) (Hold, bool) {
	b := h.lock(w.Ref)
	if b == nil {
		return Hold{}, false
	}
	defer b.mu.Unlock()
	if b.holds == 0 && b.state != linked {
		return Hold{}, false
	}
	if b.holds++; b.holds == 1 {
		b.charged = b.size
		h.held.Add(int64(b.charged))
		b.pinAll(1)
	}
	return Hold{blob: b, serial: b.serial, front: w.Front, size: w.Size}, true
}

// Release ends the hold.
func (d Hold) Release() {
	b := d.lock()
	defer b.mu.Unlock()
	if d.lent {
		b.loans--
		b.countLent()
	}
	if b.holds--; b.holds > 0 {
		return
	}
	// Last, since a heap without holds may be closed.
	defer b.heap.held.Add(-int64(b.charged))
	if b.pinAll(-1); b.state == filling {
		b.reportFilled(0, int(b.size))
	}
	if b.state != linked {
		b.free()
	}
}

func (b *blob) free() {
	h := b.heap
	h.mu.Lock()
	defer h.mu.Unlock()
	b.dropBack(int(b.size))
	if cap(b.extents) > pagesPerBlock {
		b.extents = nil
	}
	b.serial, b.front, b.state = max(b.serial+1, 1), 0, unlinked
	h.large.links.push(&h.large.unused, int(b.id))
}

// Adopt returns another hold on a value that has been filled, for the one
// operation that may link it. It fails if there has been such an operation.
func (d Hold) Adopt() (Hold, bool) {
	b := d.lock()
	defer b.mu.Unlock()
	if b.state != filling {
		return Hold{}, false
	}
	b.reportFilled(0, int(b.size))
	b.state = adopted
	b.holds++
	d.lent = false
	return d, true
}

// Disown undoes Adopt, for an operation that did not link the value.
func (d Hold) Disown() {
	b := d.lock()
	if b.state == adopted {
		b.state = filling
	}
	b.mu.Unlock()
	d.Release()
}

// Link notes that an item of the given generation points to the held version.
func (d Hold) Link(hash uint64, generation uint32, q Queue) {
	b := d.lock()
	defer b.mu.Unlock()
	h := b.heap
	h.mu.Lock()
	defer h.mu.Unlock()
	switch now := h.current.Load().number; {
	case b.state == adopted && now&GenerationMask == generation:
		b.state, b.hash, b.generation, b.queued = linked, hash, now, 0
	case b.state == adopted:
		b.state = unlinked
		return
	case b.state == linked && b.generation == now: // it has grown
		q = b.queue
		h.dequeue(b)
	default: // another operation has already replaced the item
		return
	}
	added := int(b.size - b.queued)
	h.advance(added, min(added, lightWeight))
	b.queued = b.size
	h.enqueue(b, q)
}

func (h *Heap) enqueue(b *blob, q Queue) {
	b.queue, b.born = q, h.now
	h.large.bytes[q] += int(b.queued)
	h.large.links.push(&h.large.queues[q], int(b.id))
	h.large.longest = max(h.large.longest, int(b.queued))
	h.weigh()
}

func (h *Heap) dequeue(b *blob) {
	l := &h.large
	if b.generation != h.current.Load().number {
		l.links.remove(&l.flushed, int(b.id))
		return
	}
	l.bytes[b.queue] -= int(b.queued)
	l.links.remove(&l.queues[b.queue], int(b.id))
	h.weigh()
}

// Unlink notes that no item points to the value any more.
func (h *Heap) Unlink(ref Ref) {
	b := h.lock(ref)
	if b == nil {
		return
	}
	defer b.mu.Unlock()
	if b.state != linked && b.state != adopted {
		return
	}
	h.mu.Lock()
	if b.state == linked {
		h.dequeue(b)
	}
	b.state = unlinked
	h.mu.Unlock()
	if b.holds == 0 {
		b.free()
	}
}

// Promote moves a linked value to the main queue.
func (h *Heap) Promote(ref Ref) {
	b := h.lock(ref)
	if b == nil {
		return
	}
	defer b.mu.Unlock()
	h.mu.Lock()
	defer h.mu.Unlock()
	if b.state == linked && b.generation == h.current.Load().number {
		h.dequeue(b)
		h.enqueue(b, Main)
	}
}

// InUse reports whether the value has a hold, so that evicting it would free nothing yet.
func (h *Heap) InUse(ref Ref) bool {
	b := h.lock(ref)
	if b == nil {
		return false
	}
	defer b.mu.Unlock()
	return b.holds > 0
}

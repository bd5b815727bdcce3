package space

import (
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
)

// Geometry is how a region is cut into blocks.
type Geometry struct {
	Partitions int
	Blocks     int  // in a partition
	Shift      uint // the base-2 logarithm of a block's bytes: 15 or 16
	// Limit is how many blocks may be in use. The region has more: a cleaner
	// fills one before it frees one, and a restore may take Overdraft.
	Limit, Overdraft int
	// Stripes is how many sets of segments may be open for the CPU's new items.
	Stripes int
}

// BlockSize returns the bytes in a block.
func (g *Geometry) BlockSize() int { return 1 << g.Shift }

// role is what a block is used for.
type role uint8

const (
	private role = iota // free, and no transaction can still be reading it
	exposed             // free, but one that is doomed may be
	retired             // free, and its memory is given back
	loose               // in no list, on its way between two of those three
	index
	segment
	paged
)

type block struct {
	fill atomic.Uint64 // a segment's fillWord
	dead atomic.Int32  // bytes of a segment known to be of no use; only a hint
	pins atomic.Int32  // extents in it of large values that have holds

	// Guarded by Heap.mu.
	role       role
	busy       bool // being cleaned, swept or emptied
	queue      Queue
	home       uint8 // the partition of the keys that a segment is meant for
	open       bool  // it is in Heap.open and not yet in its queue
	aligned    bool  // its items start on lines
	generation uint32
	born       clock
	holeBytes  uint32
	holes      []Span
	taken      uint64  // the pages in use
	blobs      []*blob // the owner of each extent in it
}

// Heap is safe for concurrent use. None of its methods waits for a transaction,
// except Privatize, so they may be called inside one.
type Heap struct {
	Geometry
	region *hetm.Region
	blocks []block

	// Blocks by dead bytes, by how soon something in them expires, and by
	// their longest run of free pages.
	deadest, soonest, roomiest ranking

	current atomic.Pointer[generation]
	table   []atomic.Pointer[blobChunk]
	policy

	_      [hetm.LineSize]byte
	held   atomic.Int64 // bytes of the large values that have holds
	pinned atomic.Int64 // blocks that they are in
	lent   atomic.Int64 // the footprints, in blocks, of those with a hold that is lent
	_      [hetm.LineSize]byte
	// These change under mu.
	used, limit atomic.Int64 // blocks

	mu         sync.Mutex
	links      links
	free       [][loose]list // by partition and role
	indexes    []indexBlocks
	overdrawn  bool
	open       list
	segments   [queues]list
	passed     [][Heads]bookmark // by partition: up to here, a queue has no segment of its keys
	flushed    list
	freePages  int // in paged blocks
	pageBlocks int
	large      largeValues
}

// indexBlocks is a partition's index: its first blocks.
type indexBlocks struct {
	count   int
	growing bool // the next one joins it as soon as it is empty
}

// New returns the heap of a region that is all zeros. With lru, Coldest goes by age alone.
func New(region *hetm.Region, g Geometry, lru bool) (*Heap, error) {
	total := g.Partitions * g.Blocks
	h := &Heap{
		Geometry: g, region: region,
		blocks: make([]block, total), links: make(links, total),
		free: make([][loose]list, g.Partitions), indexes: make([]indexBlocks, g.Partitions), passed: make([][Heads]bookmark, g.Partitions),
		deadest: newRanking(g.Partitions, g.Blocks), soonest: newRanking(g.Partitions, g.Blocks),
		roomiest: newRanking(g.Partitions, g.Blocks),
		// As many again may be held while they wait for their pages.
		table: make([]atomic.Pointer[blobChunk], 2*total<<g.Shift/SmallestBlob/len(blobChunk{})+1),
	}
	// The highest blocks are taken first, which keeps them out of the index's way.
	for p := range g.Partitions {
		h.blocks[p*g.Blocks].role, h.indexes[p].count = index, 1
		for id := p*g.Blocks + 1; id < (p+1)*g.Blocks; id++ {
			h.links.push(&h.free[p][private], id)
		}
	}
	h.used.Store(int64(g.Partitions))
	h.limit.Store(int64(g.Limit))
	h.current.Store(h.newGeneration(0))
	return h, h.init(g.Limit<<g.Shift, lru)
}

// Available returns how many more blocks may be used. It can be negative.
func (h *Heap) Available() int { return int(h.limit.Load() - h.used.Load()) }

// mayTake reports whether a block may come into use without one going out.
func (h *Heap) mayTake() bool {
	return h.Available() > 0 || h.overdrawn && h.Available()+h.Overdraft > 0
}

// richest returns the partition that has the most free blocks among those with
// one in any of the roles, or none.
func (h *Heap) richest(roles ...role) int {
	best, most := none, -1
	for p := range h.free {
		free := &h.free[p]
		for _, r := range roles {
			if n := free[private].len + free[exposed].len; free[r].len > 0 && n > most {
				best, most = p, n
			}
		}
	}
	return best
}

// findFree returns a free block in the first of the roles that the home
// partition has, or else another's, or none.
func (h *Heap) findFree(home int, roles ...role) int {
	in := func(p int) int {
		for _, r := range roles {
			if p != none && h.free[p][r].len > 0 {
				return h.free[p][r].first()
			}
		}
		return none
	}
	if id := in(home); id != none {
		return id
	}
	return in(h.richest(roles...))
}

// recast moves a block from one role to another.
func (h *Heap) recast(id int, to role) {
	b, free := &h.blocks[id], &h.free[id/h.Blocks]
	if b.role < loose {
		h.links.remove(&free[b.role], id)
	}
	if to < loose {
		h.links.push(&free[to], id)
	}
	switch {
	case b.role <= loose && to > loose:
		h.used.Add(1)
	case b.role > loose && to <= loose:
		h.used.Add(-1)
	}
	b.role, b.busy = to, false
}

// vacate frees a block, or gives it to the index that is waiting for it.
func (h *Heap) vacate(id int, to role) {
	if x := &h.indexes[id/h.Blocks]; x.growing && id%h.Blocks == x.count {
		to, x.count, x.growing = index, x.count+1, false
	}
	h.recast(id, to)
}

// Privatize makes up to n free blocks fit for large values, unless that many
// already are. It reports whether it changed any, and whether any is fit now. It
// must not be called inside a transaction.
func (h *Heap) Privatize(n int) (changed, some bool) {
	for ; ; changed = true {
		h.mu.Lock()
		ready := 0
		for p := range h.free {
			ready += h.free[p][private].len
		}
		id := none
		if ready < n {
			id = h.findFree(none, exposed)
		}
		if id == none {
			h.mu.Unlock()
			return changed, ready > 0
		}
		h.recast(id, loose)
		h.mu.Unlock()

		h.region.Privatize(id<<h.Shift, h.BlockSize())

		h.mu.Lock()
		h.vacate(id, private)
		h.mu.Unlock()
	}
}

// Usage is a snapshot of a heap, in bytes.
type Usage struct {
	Index int // the indexes' blocks
	Large int // the large values that items point to
}

// Usage returns what the heap holds.
func (h *Heap) Usage() Usage {
	h.mu.Lock()
	defer h.mu.Unlock()
	return Usage{Index: h.indexTotal() << h.Shift, Large: h.large.bytes[Probation] + h.large.bytes[Main]}
}

func (h *Heap) indexTotal() (blocks int) {
	for _, x := range h.indexes {
		blocks += x.count
	}
	return blocks
}

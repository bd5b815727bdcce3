package space

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// ghosts remembers what was evicted lately. It is a hint, and races on it are harmless.
type ghosts struct {
	table   []byte
	entries atomic.Uint64 // in use; 0 until something is evicted

	// Clocks, which change under Heap.mu.
	now     atomic.Uint32    // bytes stored, in ticks
	evicted [4]atomic.Uint32 // bytes that have left each source, in ticks
	// mainLap is the ticks that it takes to go through the main queue. A key that
	// returns sooner than that is worth more than what it would push out.
	mainLap atomic.Uint32
}

// A ghost is, from the low bits: when its item joined its queue, how much had
// left that queue when it did, the queue and class, and a fingerprint of the key.
const (
	ghostSize        = 4
	ghostTickMask    = 1<<10 - 1
	ghostLeftShift   = 10
	ghostSourceShift = 20
	ghostPrintShift  = 22
	ticksPerCacheful = 128

	// A ghost lasts until this much more has left its queue.
	ghostLife = 2 * ticksPerCacheful
	// A key that returns this soon would have been a hit, had its queue been a little longer.
	ghostMargin = ticksPerCacheful * 15 / 100
)

func ghostBytes(memory int) int { return min(memory/8, 1<<20+memory/256) }

func (g *ghosts) init(memory int) (err error) {
	g.table, err = mem.Map(ghostBytes(memory))
	return err
}

// Close frees the heap's own memory. The region is not its own.
func (h *Heap) Close() error { return mem.Unmap(h.ghosts.table) }

// Rescale sets the memory that the policy shares out, and forgets its ghosts.
func (p *policy) Rescale(memory int) {
	p.probation.Store(int64(float64(p.probation.Load()) * float64(memory) / float64(p.memory.Swap(int64(memory)))))
	p.ghosts.entries.Store(0)
	mem.Release(p.ghosts.table, 0, len(p.ghosts.table))
}

func (g *ghosts) offset(hash, entries uint64) int {
	return ghostSize * int(hash>>16&(1<<32-1)*entries>>32)
}

func fingerprint(hash uint64) uint32 { return max(uint32(hash)<<ghostPrintShift, 1<<ghostPrintShift) }

func (p *policy) ticks(bytes int64) uint32 {
	return uint32(bytes / (p.memory.Load() / ticksPerCacheful))
}

// update spares the line of a clock that every core reads.
func update(clock *atomic.Uint32, ticks uint32) {
	if clock.Load() != ticks {
		clock.Store(ticks)
	}
}

// Now returns the bytes stored so far, in 128ths of the memory, and whether
// anything is being evicted.
func (p *policy) Now() (ticks uint32, evicting bool) {
	return p.ghosts.now.Load(), p.ghosts.entries.Load() != 0
}

// Epitaph is what Bury records of each key that a victim loses.
type Epitaph uint32

func (h *Heap) epitaph(from Queue, large bool, born clock) Epitaph {
	if !h.lru && h.ghosts.entries.Load() == 0 {
		h.ghosts.entries.Store(uint64(ghostBytes(int(h.memory.Load())) / ghostSize))
	}
	source := uint32(from)
	if large {
		source += 2
	}
	return Epitaph(source<<ghostSourceShift | h.ghosts.evicted[source].Load()&ghostTickMask<<ghostLeftShift | h.ticks(born.full)&ghostTickMask)
}

// Bury remembers an evicted key.
func (p *policy) Bury(hash uint64, e Epitaph) {
	if g, n := &p.ghosts, p.ghosts.entries.Load(); n > 0 {
		binary.LittleEndian.PutUint32(g.table[g.offset(hash, n):], fingerprint(hash)|uint32(e))
	}
}

// PrefetchGhost readies Bury and QueueFor.
func (p *policy) PrefetchGhost(h *mem.Hints, hash uint64) {
	if g, n := &p.ghosts, p.ghosts.entries.Load(); n > 0 {
		mem.Hint(h, g.table, g.offset(hash, n))
	}
}

// ghost is a decoded entry, with its times as ticks ago.
type ghost struct {
	entry        []byte // nil if the key has none
	from         Queue
	joined, left uint32
}

func (p *policy) ghostOf(hash uint64) ghost {
	g, n := &p.ghosts, p.ghosts.entries.Load()
	if n == 0 {
		return ghost{}
	}
	entry := g.table[g.offset(hash, n):][:ghostSize]
	e := binary.LittleEndian.Uint32(entry)
	if (e^fingerprint(hash))>>ghostPrintShift != 0 {
		return ghost{}
	}
	source := e >> ghostSourceShift % 4
	return ghost{entry, Queue(source % 2), (g.now.Load() - e) & ghostTickMask, (g.evicted[source].Load() - e>>ghostLeftShift) & ghostTickMask}
}

// QueueFor returns the queue that a new key should join.
func (p *policy) QueueFor(hash uint64) Queue {
	if g := p.ghostOf(hash); g.entry != nil && g.left < ghostLife && g.joined < p.ghosts.mainLap.Load() {
		return Main
	}
	return Probation
}

// Inserted learns from a new key that takes the given bytes.
func (p *policy) Inserted(hash uint64, bytes int) {
	g := p.ghostOf(hash)
	if clear(g.entry); g.entry == nil || g.left >= ghostMargin {
		return
	}
	if g.from == Main {
		bytes = -bytes
	}
	memory, old := p.memory.Load(), p.probation.Load()
	if now := min(max(old+int64(bytes), memory*leastProbation/100), memory*mostProbation/100); now != old {
		p.probation.Store(now)
	}
}

package space

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// ghosts remembers what was evicted lately. An entry is a fingerprint of the
// key, the queue that it left, and how much had left that queue before it.
// It is a hint, and races on it are harmless.
type ghosts struct {
	table   []byte
	entries atomic.Uint64   // in use; 0 until something is evicted
	evicted [4]atomic.Int64 // bytes, by source
}

const (
	ghostSize        = 4
	ghostSourceShift = 16 // below it, the ticks
	ghostPrintShift  = 18
	ticksPerCacheful = 1024

	// A key that returns before this much more has left its queue, in ticks,
	// goes to the main queue.
	ghostLife = ticksPerCacheful / 2
	// One that returns this soon would have been a hit, had its queue been a little longer.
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

func fingerprint(hash uint64) uint32 { return uint32(hash)<<ghostPrintShift | 1<<31 }

func (p *policy) ticks(source uint32) uint16 {
	return uint16(p.ghosts.evicted[source].Load() / (p.memory.Load() / ticksPerCacheful))
}

// Epitaph is what Bury records of each key in a group.
type Epitaph uint32

// Evicted counts bytes that left a queue together.
func (p *policy) Evicted(from Queue, large bool, bytes int) Epitaph {
	source := uint32(from)
	if large {
		source += 2
	}
	p.ghosts.evicted[source].Add(int64(bytes))
	if !p.lru && p.ghosts.entries.Load() == 0 {
		p.ghosts.entries.Store(uint64(ghostBytes(int(p.memory.Load())) / ghostSize))
	}
	return Epitaph(source<<ghostSourceShift | uint32(p.ticks(source)))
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

// ghostOf returns the key's entry, or nil, and how long ago it left which queue.
func (p *policy) ghostOf(hash uint64) (entry []byte, from Queue, ticks uint16) {
	g, n := &p.ghosts, p.ghosts.entries.Load()
	if n == 0 {
		return nil, 0, 0
	}
	entry = g.table[g.offset(hash, n):][:ghostSize]
	e := binary.LittleEndian.Uint32(entry)
	if (e^fingerprint(hash))>>ghostPrintShift != 0 {
		return nil, 0, 0
	}
	source := e >> ghostSourceShift % 4
	return entry, Queue(source % 2), p.ticks(source) - uint16(e)
}

// QueueFor returns the queue that a new key should join.
func (p *policy) QueueFor(hash uint64) Queue {
	if entry, _, ticks := p.ghostOf(hash); entry != nil && ticks < ghostLife {
		return Main
	}
	return Probation
}

// Inserted learns from a new key that takes the given bytes.
func (p *policy) Inserted(hash uint64, bytes int) {
	entry, from, ticks := p.ghostOf(hash)
	if entry == nil {
		return
	}
	clear(entry)
	if ticks >= ghostMargin {
		return
	}
	if from == Main {
		bytes = -bytes
	}
	memory, old := p.memory.Load(), p.probation.Load()
	if now := min(max(old+int64(bytes), memory*leastProbation/100), memory*mostProbation/100); now != old {
		p.probation.Store(now)
	}
}

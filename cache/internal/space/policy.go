package space

import (
	"math/rand/v2"
	"sync/atomic"
)

// The order of eviction follows S3-FIFO ("FIFO Queues are All You Need for Cache
// Eviction"). New things wait in a probation queue, and those that are used
// there go on to a main queue, where each use buys another lap. An evicted
// key goes straight to main if it returns within one lap of that, which, as in
// LIRS, keeps part of a loop that is too long for the cache. As in ARC ("A
// Self-Tuning, Low Overhead Replacement Cache"), such returns also say which of
// the two queues is too short.
//
// Segments and large values each have both queues, and compete by age.
const (
	// Probation's part of the memory, in hundredths.
	firstProbation, leastProbation, mostProbation = 10, 5, 90

	// staleLaps is how many cachefuls may be written before the oldest of a main
	// queue is looked at whatever probation's size. Without it, what was once
	// popular would hold the memory against a workload that only writes.
	staleLaps = 4
	// It is one cacheful while new items are this many times larger or smaller
	// than those that were promoted, since the workload has then surely changed.
	sizeShift = 4

	// lightWeight is the most that storing one large value ages small items. Its
	// room would hold thousands of them, and it saves only one miss.
	lightWeight = 16 << 10
	// While small items have no more than one part in shelterShare, large values
	// push out none that is younger than a cacheful on that lighter scale.
	shelterShare = 5
)

// clock is time, measured in bytes stored.
type clock struct{ full, light int64 }

func (p *policy) advance(full, light int) {
	p.now = clock{p.now.full + int64(full), p.now.light + int64(light)}
	update(&p.ghosts.now, p.ticks(p.now.full))
}

// Tally is some items and their bytes.
type Tally struct{ Items, Bytes int }

// absorb adds to a tally that remembers about so many bytes.
func (t *Tally) absorb(more Tally, memory int64) {
	if t.Items, t.Bytes = t.Items+more.Items, t.Bytes+more.Bytes; int64(t.Bytes) > memory {
		t.Items, t.Bytes = (t.Items+1)/2, t.Bytes/2
	}
}

func (t Tally) mean() int { return t.Bytes / max(t.Items, 1) }

type policy struct {
	lru    bool
	ghosts ghosts
	// probation is the bytes that the probation queues should have, out of memory.
	probation atomic.Int64
	memory    atomic.Int64
	owed      atomic.Int64 // dead bytes that were not made by overwriting

	// Guarded by Heap.mu.
	now                clock
	frugalAfter        int64    // on the full clock
	left               [4]int64 // bytes evicted, by ghosts' source
	promoted, rejected Tally    // lately, from probation
}

func (p *policy) init(memory int, lru bool) error {
	p.lru = lru
	p.memory.Store(int64(memory))
	p.restart()
	return p.ghosts.init(memory)
}

func (p *policy) restart() {
	p.probation.Store(p.memory.Load() * firstProbation / 100)
	p.owed.Store(0)
	p.frugalAfter = 0
}

// Owe notes dead bytes that a user would expect to have back before anything is
// evicted: those of deleted and expired items.
func (p *policy) Owe(bytes int) { p.owed.Add(int64(bytes)) }

func (p *policy) repay(bytes int) {
	if p.owed.Load() > 0 && p.owed.Add(-int64(bytes)) < 0 {
		p.owed.Store(0)
	}
}

// Frugal reports whether compacting is worth many copies for each byte won. In a
// cache that is evicting anyway it only puts off the next eviction a little.
func (h *Heap) Frugal() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.owed.Load() > 0 || h.now.full >= h.frugalAfter
}

// Victim is what should be evicted next, as far as it has not been used.
type Victim struct {
	Segment *Visit // or nil, for a large value:
	Ref     Ref
	Hash    uint64
	Queue   Queue
	Epitaph Epitaph
}

// Judged tells the policy what became of a victim's live items.
func (h *Heap) Judged(v *Victim, spared, evicted Tally) {
	h.mu.Lock()
	defer h.mu.Unlock()
	source := v.Epitaph >> ghostSourceShift
	h.left[source] += int64(evicted.Bytes)
	update(&h.ghosts.evicted[source], h.ticks(h.left[source]))
	if memory := h.memory.Load(); v.Queue == Probation {
		h.promoted.absorb(spared, memory/8)
		h.rejected.absorb(evicted, memory/8)
	}
}

// Search says where Coldest looks.
type Search uint8

// The searches.
const (
	InOrder   Search = iota
	AtRandom         // for when the oldest segments are all in use
	SmallOnly        // for when the home partition is short of slots, not bytes
	AnyQueue         // for when the queue whose turn it is has only large values that are held
)

// Coldest returns the next victim, or false if there is none for now. Among
// segments of about one age it prefers the home partition's.
func (h *Heap) Coldest(home int, how Search, v *Visit) (Victim, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.frugalAfter = h.now.full + h.memory.Load()
	if id := h.open.last(); id != none && h.now.full-h.blocks[id].born.full > h.memory.Load() {
		h.abandon(id)
	}
	q, large := h.choose(how)
	if id := h.large.queues[Probation].last(); !large && how == AtRandom && id != none && h.hasLived(h.blob(uint32(id)).born) {
		q, large = Probation, true
	}
	if how == AnyQueue {
		q = Queue(rand.IntN(int(Heads)))
		large = h.large.queues[q].len > 0 && rand.IntN(2) == 0
	}
	if large {
		return h.oldestBlob(q), true
	}
	if how == SmallOnly && (h.oldestOfHome(q, home, v) || h.oldestOfHome(Main-q, home, v)) ||
		how == AtRandom && h.anyOldSegment(v) || h.oldestSegment(q, home, v) || h.oldestSegment(Main-q, home, v) {
		return Victim{Segment: v, Queue: v.Queue, Epitaph: h.epitaph(v.Queue, false, h.blocks[v.block].born)}, true
	}
	for q := range h.large.queues {
		if h.large.queues[q].len > 0 && how != AnyQueue {
			return h.oldestBlob(Queue(q)), true
		}
	}
	h.closeOldest()
	return Victim{}, false
}

// closeOldest makes a victim of an open segment. One of heads is never evicted,
// so it is closed only if compacting it will free a block, or no large value is left.
func (h *Heap) closeOldest() {
	for id := h.open.last(); id != none; id = h.links.newerThan(id) {
		switch b := &h.blocks[id]; {
		case b.queue != Heads:
			h.close(id)
			return
		case int(b.dead.Load()) >= fillWord(b.fill.Load()).end() || h.large.bytes == [Heads]int{}:
			h.abandon(id)
			return
		}
	}
}

// abandon closes a segment that no one fills, so that its empty part can be won back.
func (h *Heap) abandon(id int) {
	h.close(id)
	h.Kill(id<<h.Shift, h.BlockSize()-fillWord(h.blocks[id].fill.Load()).end())
}

// choose picks one of the four queues. One of large values is not empty.
func (h *Heap) choose(how Search) (q Queue, large bool) {
	// An empty queue has a negative age.
	smallAge, largeAge := [Heads]clock{{-1, -1}, {-1, -1}}, [Heads]int64{-1, -1}
	var small [Heads]int
	big := h.large.bytes
	for q := range Heads {
		if id := h.segments[q].last(); id != none {
			born := h.blocks[id].born
			smallAge[q], small[q] = clock{h.now.full - born.full, h.now.light - born.light}, h.segments[q].len<<h.Shift
		}
		if id := h.large.queues[q].last(); id != none && how != SmallOnly {
			largeAge[q] = h.now.full - h.blob(uint32(id)).born.full
		}
	}
	if h.lru {
		return Probation, largeAge[Probation] > smallAge[Probation].full
	}

	memory := h.memory.Load()
	stale := staleLaps * memory
	if was, is := h.promoted.mean(), h.rejected.mean(); was > 0 && is > 0 && max(was, is) > sizeShift*min(was, is) {
		stale = memory
	}
	switch {
	case smallAge[Main].light > stale:
		return Main, false
	case largeAge[Main] > stale:
		return Main, true
	case how == SmallOnly:
		big = [Heads]int{}
	case big[Probation]+big[Main] > 0 && int64(small[Probation]+small[Main]) <= memory/shelterShare && smallAge[Probation].light < memory:
		small, smallAge = [Heads]int{}, [Heads]clock{{-1, -1}, {-1, -1}}
	}
	probation, main := float64(small[Probation]+big[Probation]), float64(small[Main]+big[Main])
	excess := probation / (probation + main) / (float64(h.probation.Load()) / float64(memory))
	lap := h.ticks(max(smallAge[Main].full, largeAge[Main], 0))
	if main == 0 || excess > 1.1 { // main has room to grow, and pushes nothing out
		lap = ghostTickMask
	}
	if update(&h.ghosts.mainLap, lap); main == 0 || excess >= 1 {
		return Probation, largeAge[Probation] > smallAge[Probation].full
	}
	return Main, largeAge[Main] > smallAge[Main].light
}

// oldestBlob sends it round again at once, so that other cleaners take other ones.
func (h *Heap) oldestBlob(q Queue) Victim {
	b := h.blob(uint32(h.large.queues[q].last()))
	victim := Victim{Ref: b.ref(), Hash: b.hash, Queue: q, Epitaph: h.epitaph(q, true, b.born)}
	h.dequeue(b)
	h.enqueue(b, q)
	return victim
}

// bookmark is one use of a block.
type bookmark struct {
	id     int
	serial uint64
}

func (h *Heap) bookmark(id int) bookmark {
	return bookmark{id, fillWord(h.blocks[id].fill.Load()).serial()}
}

// oldestOfHome takes a segment of the home partition's keys, however many older
// ones the others have: evicting those would free none of its slots.
func (h *Heap) oldestOfHome(q Queue, home int, v *Visit) bool {
	id, passed := h.segments[q].last(), &h.passed[home][q]
	if b := &h.blocks[passed.id]; b.role == segment && !h.isFlushed(b) && *passed == h.bookmark(passed.id) {
		id = passed.id
	}
	for ; id != none && int(h.blocks[id].home) != home; id = h.links.newerThan(id) {
		*passed = h.bookmark(id)
	}
	for ; id != none; id = h.links.newerThan(id) {
		if int(h.blocks[id].home) == home && h.claim(id, v) {
			return true
		}
	}
	return false
}

func (h *Heap) oldestSegment(q Queue, home int, v *Visit) bool {
	queue := &h.segments[q]
	if home != none && h.free[home][private].len+h.free[home][exposed].len == 0 {
		id := queue.last()
		for range min(4*h.Partitions, queue.len/8) {
			if id/h.Blocks == home && h.claim(id, v) {
				return true
			}
			id = h.links.newerThan(id)
		}
	}
	for id := queue.last(); id != none; id = h.links.newerThan(id) {
		if h.claim(id, v) {
			return true
		}
	}
	return false
}

// hasLived reports whether something has had the life that all new things are promised.
func (h *Heap) hasLived(born clock) bool {
	return h.now.full-born.full > h.memory.Load()*leastProbation/100
}

func (h *Heap) anyOldSegment(v *Visit) bool {
	for range 4 * lookPast {
		id := rand.IntN(len(h.blocks))
		b := &h.blocks[id]
		if b.role == segment && !b.open && b.queue != Heads && h.hasLived(b.born) && h.claim(id, v) {
			return true
		}
	}
	return false
}

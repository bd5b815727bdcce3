package cache

import (
	"math/bits"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// prefetcher keeps memory at work on a batch's later operations while the CPU
// runs earlier ones. Memory latency is most of an operation's cost.
//
// Each key takes up to three steps, a group of keys at a time, and each step
// reads what the one before asked for: its first set; its item or else its second
// set; and its item. What a step reads may be torn, so the slot that it finds is
// only a guess, which saves the transaction a search when it is right.
type prefetcher struct {
	listed bool
	probes []probe // of the operations left to the CPU
	ran    int     // of those
	next   [3]int  // the probe that each step comes to next
	// contended says that other cores may have what this batch needs, locks included.
	contended bool
	view      hetm.View
	hints     hetm.Hints
}

type probe struct {
	op     int32
	second bool // set is the key's second
	set    int  // the address of the set to look in next, or 0 once there is none
}

// group is how many keys take a step together.
const group = 32

func (p *prefetcher) reset(c *Cache, writes bool) {
	p.listed, p.contended, p.view = false, writes && c.layout.Stripes > 1, c.region.View().Gather(&p.hints)
}

// claimAhead follows the filling of a room. It keeps the next bytes of that segment
// on their way, so that the items to come find them ready.
func (p *prefetcher) claimAhead(l *layout, filled space.Room) {
	const ahead = 1 << 10
	start := filled.Addr &^ (l.BlockSize() - 1)
	from, to := filled.Addr+ahead, min(filled.Addr+int(filled.Size)+ahead, start+l.BlockSize())
	if filled.Addr == start {
		from = start + int(filled.Size)
	}
	if from < to {
		p.view.Claim(from, to-from)
		p.hints.Flush()
	}
}

// advance is called before the CPU runs operation i.
func (p *prefetcher) advance(b *Batch, i int) {
	if p.ran++; !p.listed || p.ran > p.next[2] {
		p.step(b, i)
	}
}

func (p *prefetcher) step(b *Batch, i int) {
	if !p.listed {
		p.list(b, i)
	}
	replica := b.cache.region.Bytes(0, b.cache.layout.size())
	for step := range p.next {
		end := min(len(p.probes), p.ran-1+group*(len(p.next)-step))
		if step == 0 {
			p.locate(b, replica, p.probes[p.next[step]:end])
		} else {
			p.search(b, replica, p.probes[p.next[step]:end])
		}
		p.next[step] = end
		p.hints.Flush()
	}
}

func (p *prefetcher) list(b *Batch, from int) {
	// Without a branch: half of the operations may have run on the device.
	probes, n := resize(p.probes, len(b.states)), 0
	for i := from; i < len(probes); i++ {
		probes[n].op = int32(i)
		left := 1
		if b.job.Done(i) {
			left = 0
		}
		n += left
	}
	p.listed, p.probes, p.ran, p.next = true, probes[:n], 1, [3]int{}
}

// locate asks for each key's first set. It and trySecond share no helper, since
// one would be too large to inline and this runs for every key.
func (p *prefetcher) locate(b *Batch, replica []byte, probes []probe) {
	c := b.cache
	l := &c.layout
	for i := range probes {
		pr := &probes[i]
		state := &b.states[pr.op]
		partition, number := l.partitionOf(state.hash), l.shardOf(state.hash)
		header := l.header(partition)
		state.guess.shape = shape(le.Uint64(replica[header : header+8]))
		s := l.shard(partition, number, min(state.guess.shape.sets(number), l.maxSets))
		pr.set, pr.second = s.setAddr(s.firstIndex(tagOf(state.hash))), false
		switch {
		case s.sets == 0: // whatever is there is from before a flush
			pr.set = 0
		case p.contended:
			p.claimSet(b, pr, s.number(pr.set))
		default:
			mem.Hint(&p.hints, replica, pr.set)
			c.recency.hint(&p.hints, s.number(pr.set))
		}
	}
}

func (p *prefetcher) search(b *Batch, replica []byte, probes []probe) {
	for i := range probes {
		pr := &probes[i]
		if pr.set == 0 {
			continue
		}
		state, line := &b.states[pr.op], (*[setSize]byte)(replica[pr.set:pr.set+setSize])
		tagged := taggedWays(line, tagOf(state.hash))
		if tagged == 0 {
			p.trySecond(b, replica, pr)
			continue
		}
		way := bits.TrailingZeros(tagged) % ways
		state.guess.slot, pr.set = pr.set+way*slotSize, 0
		word := wayOf(line, way)
		if addr, size := itemAddr(word), itemSpan(word); size <= hetm.LineSize && !p.contended {
			mem.Hint(&p.hints, replica, addr)
			mem.Hint(&p.hints, replica, addr+size-1)
		} else {
			p.hintItem(replica, word, &b.Ops[pr.op])
		}
	}
}

// trySecond follows a set that lacks the key's tag.
func (p *prefetcher) trySecond(b *Batch, replica []byte, pr *probe) {
	if pr.second {
		pr.set = 0
		return
	}
	c, state := b.cache, &b.states[pr.op]
	l, number := &c.layout, c.layout.shardOf(state.hash)
	s := l.shard(l.partitionOf(state.hash), number, min(state.guess.shape.sets(number), l.maxSets))
	if pr.set, pr.second = s.setAddr(s.secondIndex(tagOf(state.hash))), true; p.contended {
		p.claimSet(b, pr, s.number(pr.set))
	} else {
		mem.Hint(&p.hints, replica, pr.set)
		c.recency.hint(&p.hints, s.number(pr.set))
	}
	c.heap.PrefetchGhost(&p.hints, state.hash) // it may well be new
}

// claimSet asks for a set with its lock and its recency, in the way that they will be used.
func (p *prefetcher) claimSet(b *Batch, pr *probe, number int) {
	if b.cache.recency.claim(&p.hints, number); b.Ops[pr.op].Kind == Get {
		p.view.Prefetch(pr.set)
	} else {
		p.view.Claim(pr.set, setSize)
	}
}

// hintItem asks for an item's first and last lines without a branch, which no item's place would predict.
func (p *prefetcher) hintItem(replica []byte, word uint64, op *Op) {
	addr, size := itemAddr(word), min(itemSpan(word), mostWarmed)
	switch {
	case op.Kind == Get:
	case uint(itemSpan(word)-len(op.Key)-len(op.Value)) >= itemHeadMax+itemAlign:
		size = min(size, itemHeadMax+len(op.Key)+windowSize) // the new value cannot take its place
	case p.contended:
		p.view.Claim(addr, size)
		return
	}
	last := addr + size - 1
	if p.contended {
		p.view.Prefetch(addr)
		p.view.Prefetch(last)
	} else {
		mem.Hint(&p.hints, replica, addr)
		mem.Hint(&p.hints, replica, last)
	}
	for addr += hetm.LineSize; addr < last; addr += hetm.LineSize {
		mem.Hint(&p.hints, replica, addr)
	}
}

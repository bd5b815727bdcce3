package cache

import (
	"github.com/hetmcached/hetmcached/internal/mem"
)

// prefetcher keeps memory at work on a batch's later operations while the CPU runs earlier ones.
type prefetcher struct {
	hashes []uint64 // of the operations left to the CPU
	ran    int      // of those
	ahead  mem.Pipeline
	hints  mem.Hints
}

func (p *prefetcher) reset() { p.hashes = p.hashes[:0] }

// advance is called before the CPU runs operation i.
func (p *prefetcher) advance(b *Batch, i int) {
	if len(p.hashes) == 0 {
		p.list(b, i)
	}
	p.ahead.Advance(p.ran, len(p.hashes), &p.hints, func(op, step int) bool { return b.cache.warm(&p.hints, p.hashes[op], step) })
	p.ran++
}

func (p *prefetcher) list(b *Batch, from int) {
	// Without a branch: half of the operations may have run on the device.
	p.hashes = resize(p.hashes, len(b.states))
	n := 0
	for i := from; i < len(b.states); i++ {
		p.hashes[n] = b.states[i].hash
		done := 0
		if b.job.Done(i) {
			done = 1
		}
		n += 1 - done
	}
	p.hashes, p.ran, p.ahead = p.hashes[:n], 0, mem.Pipeline{}
}

// warm is layout.warm, with what the host keeps of the key.
func (c *Cache) warm(h *mem.Hints, hash uint64, step int) (more bool) {
	slot := c.layout.warm(c.region.View().Gather(h), hash, step)
	if slot < 0 {
		return false
	}
	if c.recency.hint(h, slot); step == 1 { // it is not in its first set, so it may be new
		c.heap.PrefetchGhost(h, hash)
	}
	return true
}

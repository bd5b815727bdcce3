package loop

import (
	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/server/internal/holds"
	"github.com/hetmcached/hetmcached/server/internal/stats"
)

const (
	// allowance is the heap that a connection may hold without the accounts knowing.
	allowance = 96 << 10
	// stride is how many bytes a client must move to count as making progress.
	stride = 32 << 10
)

// claims is a connection's part of the two accounts.
type claims struct {
	heap, pages       holds.Hold
	hasHeap, hasPages bool
	moved             int // bytes since the last progress
}

func (l *Loop) claimsOf(c *Conn) *claims {
	if c.claims != nil {
		return c.claims
	}
	grant := func() {
		if c.wait == forMemory {
			c.markActive(l.now)
			l.schedule(c)
		}
	}
	evict := func() {
		l.tally.Counts[stats.StallKicks]++
		l.Log.Warn("dropped the longest stalled client: others need the memory that it holds", zap.Stringer("client", c.Peer))
		l.kill(c)
	}
	// The stall may be the loop's own, so it first gives the client a whole turn.
	suspect := func(a *holds.Account, h *holds.Hold) func() {
		return func() {
			l.post(func() { l.retrySend(c) })
			l.afterWholeTurn(func() { a.Judge(h, c.wait == forInput || c.wait == forRoom, evict) })
		}
	}
	k := new(claims)
	k.heap.Granted, k.heap.Suspected = func() { l.post(grant) }, suspect(l.Heap, &k.heap)
	k.pages.Granted, k.pages.Suspected = k.heap.Granted, suspect(l.Pages, &k.pages)
	c.claims = k
	return k
}

func (l *Loop) moved(c *Conn, n int) {
	c.markActive(l.now)
	if k := c.claims; k != nil && (k.hasHeap || k.hasPages) {
		if k.moved += n; k.moved >= stride {
			k.moved = 0
			l.Heap.Progress(&k.heap)
			l.Pages.Progress(&k.pages)
		}
	}
}

func (c *Conn) heapBytes() int {
	n := cap(c.pending)
	if c.task == nil {
		n += c.text.Held()
	}
	if c.backlog != nil {
		n += cap(c.backlog.Buf)
	}
	return n
}

// askHeap reports whether c may take this much more now. If not, c waits for it.
func (l *Loop) askHeap(c *Conn, more int) bool {
	total := c.heapBytes() + more
	if total <= allowance {
		return true
	}
	k := l.claimsOf(c)
	k.hasHeap = true
	return c.waitUnless(l.Heap.Ask(&k.heap, total))
}

func (l *Loop) askPages(c *Conn, size int) bool {
	k := l.claimsOf(c)
	k.hasPages = true
	return c.waitUnless(l.Pages.Ask(&k.pages, size))
}

func (c *Conn) waitUnless(granted bool) bool {
	if !granted {
		c.wait = forMemory
	}
	return granted
}

// account tells the accounts what c holds now.
func (l *Loop) account(c *Conn) {
	heap, reserved, shares := c.heapBytes(), 0, l.shares[:0]
	if heap <= allowance {
		heap = 0
	}
	if c.task == nil && c.session.Upload != nil {
		reserved = c.session.Upload.Op[0].Pages.Footprint()
	}
	if b := c.backlog; b != nil {
		for i := b.next; i < len(b.Held); i++ {
			pages := &b.Held[i].Pages
			shares = append(shares, holds.Share{First: &pages.Spans(l.pieces[:0:1], 0)[0][0], Size: pages.Footprint()})
		}
		l.shares = shares
	}
	hasHeap, hasPages := heap > 0, reserved > 0 || len(shares) > 0
	if c.claims == nil && !hasHeap && !hasPages {
		return
	}
	k := l.claimsOf(c)
	if hasHeap || k.hasHeap {
		l.Heap.Set(&k.heap, heap)
	}
	if hasPages || k.hasPages {
		l.Pages.Set(&k.pages, reserved, shares...)
	}
	k.hasHeap, k.hasPages = hasHeap, hasPages
}

package loop

import (
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

// backlog is one connection's replies that have not been sent.
type backlog struct {
	protocol.Output
	sent   int // of Buf
	next   int // of Held: those before it are sent and released
	offset int // in Held[next]
}

// enqueue copies data to c's backlog, and moves the holds there. Their places are counted from base.
func (l *Loop) enqueue(c *Conn, data []byte, held []protocol.Held, base int) {
	if c.backlog == nil {
		if last := len(l.spareBacklogs) - 1; last >= 0 {
			c.backlog, l.spareBacklogs = l.spareBacklogs[last], l.spareBacklogs[:last]
		} else {
			c.backlog = new(backlog)
		}
	}
	b := c.backlog
	for i := range held {
		b.Held = append(b.Held, protocol.Held{At: len(b.Buf) + held[i].At - base, Pages: held[i].Pages})
	}
	b.Buf = append(b.Buf, data...)
}

func (l *Loop) freeBacklog(c *Conn) {
	b := c.backlog
	if b == nil {
		return
	}
	for i := b.next; i < len(b.Held); i++ {
		b.Held[i].Pages.Release()
	}
	if cap(b.Buf) <= allowance && len(l.spareBacklogs) < spareLimit {
		*b = backlog{Output: protocol.Output{Buf: b.Buf[:0], Held: b.Held[:0]}}
		l.spareBacklogs = append(l.spareBacklogs, b)
	}
	c.backlog, c.blocked = nil, false
}

// drain sends a step's worth of the backlog.
func (l *Loop) drain(c *Conn) {
	if c.broken {
		return
	}
	b := c.backlog
	pieces, size := limit(b.pieces(l.pieces[:0]), bulkStep)
	n, err := c.socket.Write(pieces...)
	c.broken, c.blocked = err != nil, n < size || c.socket.Unsent()
	if n > 0 {
		b.skip(n)
		l.moved(c, n)
	}
	if !c.blocked && b.sent == len(b.Buf) && b.next == len(b.Held) {
		l.freeBacklog(c)
	}
}

// textBefore returns where the bytes that precede Held[i] end.
func (b *backlog) textBefore(i int) int {
	if i < len(b.Held) {
		return b.Held[i].At
	}
	return len(b.Buf)
}

// pieces appends what comes next, until dst is at its capacity.
func (b *backlog) pieces(dst [][]byte) [][]byte {
	at, offset := b.sent, b.offset
	for i := b.next; len(dst) < cap(dst); i++ {
		if end := b.textBefore(i); at < end {
			dst, at = append(dst, b.Buf[at:end]), end
		}
		if i == len(b.Held) {
			break
		}
		dst, offset = b.Held[i].Pages.Spans(dst, offset), 0
	}
	return dst
}

// skip passes over n bytes that have been sent.
func (b *backlog) skip(n int) {
	for {
		step := min(n, b.textBefore(b.next)-b.sent)
		if b.sent, n = b.sent+step, n-step; n == 0 {
			return
		}
		pages := &b.Held[b.next].Pages
		step = min(n, pages.Len()-b.offset)
		if b.offset, n = b.offset+step, n-step; b.offset == pages.Len() {
			pages.Release()
			b.next, b.offset = b.next+1, 0
		}
	}
}

package loop

import (
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

const (
	// bulkStep is about the most bytes of large values that a connection moves in one turn.
	bulkStep = 1 << 20
	// briefReserve is the largest value for which the loop itself makes room in the cache.
	briefReserve = 2 << 20
)

// receive takes a step in a large value's way from the socket to its place. The
// requests before it have been answered.
func (l *Loop) receive(c *Conn) {
	u := c.session.Upload
	if u.Op[0].Pages.Len() == 0 && !l.reserve(c, u) {
		return
	}
	pages := &u.Op[0].Pages
	for c.parsed < len(c.pending) && u.Received < u.Size { // what came with its line
		for _, span := range pages.Spans(l.pieces[:0:8], u.Received) {
			n := copy(span, c.pending[c.parsed:])
			c.parsed, u.Received = c.parsed+n, u.Received+n
		}
	}
	if u.Received < u.Size {
		l.freeInput(c)
		l.readValue(c, u)
	}
	switch {
	case c.session.Closing:
		l.advance(c)
	case u.Received < u.Size:
		l.awaitInput(c, transport.Readable)
	default:
		l.parsePending(c)
	}
}

func (l *Loop) readValue(c *Conn, u *protocol.Upload) {
	pieces, size := limit(u.Op[0].Pages.Spans(l.pieces[:0:len(l.pieces)-1], u.Received), bulkStep)
	if u.Received+size == u.Size {
		pieces = append(pieces, l.scrap[:]) // for its line ending, and the next request's line
	}
	n, err := c.socket.ReadPieces(pieces)
	if c.session.Closing = n == 0 && err != nil; n == 0 {
		return
	}
	l.received(c, n)
	if u.Received += min(n, size); n > size {
		l.keep(c, l.scrap[:n-size])
	}
}

// limit drops the pieces that begin after most bytes, and returns the others' size.
func limit(pieces [][]byte, most int) (_ [][]byte, size int) {
	for i, p := range pieces {
		if size >= most {
			return pieces[:i], size
		}
		size += len(p)
	}
	return pieces, size
}

// reserve reports whether the value has its place now. If not, it has dealt with c.
func (l *Loop) reserve(c *Conn, u *protocol.Upload) bool {
	if !l.askPages(c, u.Size) {
		return false
	}
	if l.Settings.DisableCAS {
		protocol.WithoutCAS(u.Op[:])
	}
	if u.Size <= briefReserve {
		reserved, panicked := l.tryReserve(c, u)
		return l.reserved(c, reserved, panicked)
	}
	c.wait = forReserve
	l.away++
	go func() {
		reserved, panicked := l.tryReserve(c, u)
		l.post(func() {
			if l.away--; l.reserved(c, reserved, panicked) {
				l.advance(c)
			}
		})
	}()
	return false
}

func (l *Loop) tryReserve(c *Conn, u *protocol.Upload) (reserved, panicked bool) {
	defer l.survive(c, &panicked)
	return l.Cache.Reserve(&u.Op[0], u.Size), false
}

// reserved answers a store that the cache has refused before its value came.
func (l *Loop) reserved(c *Conn, reserved, panicked bool) bool {
	switch u := c.session.Upload; {
	case panicked:
		l.panicked(c)
		l.advance(c)
	case !reserved:
		if l.Observer.Active() {
			l.Observer.Observe(c.ID, u.Request.Form, u.Op[:])
		}
		l.reply(&u.Request, u.Op[:], true)
		l.cut(c)
		c.session.AbandonUpload()
		c.unparsed, l.answered = c.parsed < len(c.pending), append(l.answered, c)
		l.flush(l.now)
	default:
		l.account(c) // its place is rounded up
	}
	return reserved
}

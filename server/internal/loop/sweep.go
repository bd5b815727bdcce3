package loop

import (
	"time"

	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

const (
	// drainPatience is how long a draining loop waits for a client that neither sends nor reads.
	drainPatience = 3 * time.Second
	// drainTick is how often it looks for clients that have paused, or have all their replies.
	drainTick = 10 * time.Millisecond
	// lateTurns is how many more reads it grants a client that does not pause.
	lateTurns = 20
)

func (l *Loop) sweepBy(at time.Duration) {
	if l.sweepAt == 0 || at < l.sweepAt {
		l.sweepAt = at
	}
}

// sweep closes the connections whose time is up. Requests set no timer; they only move Conn.active.
func (l *Loop) sweep() {
	l.sweepAt = 0
	for _, c := range l.conns {
		switch {
		case c == nil:
		case l.phase >= CutOff:
			l.kill(c)
		case l.phase == Draining:
			l.sweepBy(l.now + drainTick)
			l.sweepDraining(c)
		case c.wait == forInput && l.now-c.active >= l.IdleTimeout:
			l.tally.Counts[stats.IdleKicks]++
			c.TimedOut = true
			l.kill(c)
		default:
			l.sweepBy(max(c.active+l.IdleTimeout, l.now+l.IdleTimeout/16))
		}
	}
}

func (l *Loop) sweepDraining(c *Conn) {
	quiet := l.now - max(c.active, l.drainedAt)
	if c.task != nil && c.task.endless {
		c.task.interrupt()
	}
	switch {
	case c.wait != forInput && c.wait != forRoom && c.wait != forMemory:
	case quiet > drainPatience:
		l.kill(c)
	case c.wait != forInput:
		l.retrySend(c)
	case c.session.Closing:
		l.checkDelivery(c)
	case !c.midRequest() && quiet >= drainTick/2:
		c.session.Closing = true
		l.checkDelivery(c)
	}
}

// finish closes a connection that has sent all its replies.
//
// A draining loop first waits until the client's host has them. Input that meets
// a closed socket resets it, and the kernel then drops replies to requests that
// have taken effect. Input is discarded meanwhile, as the client may not read
// until it has finished writing.
func (l *Loop) finish(c *Conn) {
	if l.phase != Draining || c.socket.Undelivered() == 0 {
		l.drop(c)
		return
	}
	c.wait = forInput
	l.poller.Want(c.socket, transport.Readable)
}

func (l *Loop) checkDelivery(c *Conn) {
	left := int32(c.socket.Undelivered())
	if left == 0 {
		l.drop(c)
	} else if left != c.undelivered {
		c.undelivered, c.active = left, l.now
	}
}

// discard is input for a connection that will parse no more.
func (l *Loop) discard(c *Conn, data []byte) {
	var err error
	if len(data) == 0 {
		_, err = c.socket.Read(l.scrap[:])
	}
	switch {
	case err == nil:
		l.poller.Want(c.socket, transport.Readable)
	case c.task != nil:
		c.task.interrupt()
	case c.wait == forInput: // no more input can come
		l.drop(c)
	}
}

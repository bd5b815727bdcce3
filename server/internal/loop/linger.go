package loop

import (
	"time"

	"github.com/hetmcached/hetmcached/server/internal/transport"
)

const (
	// lingerFor is about one round trip on a machine's own network.
	lingerFor = 100 * time.Microsecond
	// lingerEvery is how many requests in a row must come from one connection
	// before its loop lingers. A loop with no processor of its own also sleeps once
	// in that many, which is when the program's other goroutines can have it.
	lingerEvery = 16
	maxPatience = 1 << 12
)

// linger decides when a loop polls for the next request instead of sleeping. For
// a lone client that sends one request after another, waking the server takes
// longer than everything else it does. Polling that finds nothing is tried half as
// often, so a client that pauses costs next to no CPU.
type linger struct {
	last     *Conn
	streak   int  // its requests in a row
	patience int  // streak needed beyond lingerEvery
	due      bool // a request has come since the last poll
}

func (l *Loop) noteInput(c *Conn) {
	g := &l.linger
	if g.last != c {
		g.last, g.streak, g.due = c, 0, false
		return
	}
	g.streak++
	review := g.streak%lingerEvery == 0
	g.due = !review || l.Block
	// A client that is alone on its loop need not be alone on the server.
	if review && l.lastAlone.Swap(c) != c {
		g.streak = 0
	}
}

func (l *Loop) pollForLoneClient() []transport.Event {
	g := &l.linger
	if !g.due || g.streak < lingerEvery+g.patience || g.last.wait != forInput {
		return nil
	}
	g.due = false
	for end := l.Clock() + lingerFor; l.Clock() < end && !l.hasMail.Load(); {
		if events := l.poller.Spin(g.last.socket); len(events) > 0 {
			g.patience = max(0, g.patience-lingerEvery)
			return events
		}
	}
	g.streak, g.patience = 0, min(2*g.patience+lingerEvery, maxPatience)
	return nil
}

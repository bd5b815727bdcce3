package server

import "time"

const (
	// lingerFor is about one round trip on a machine's own network.
	lingerFor = 100 * time.Microsecond
	// lingerEvery is how many requests in a row must come from one connection
	// before it lingers. It also sleeps once in that many, which is when a
	// server with one core hears of other clients.
	lingerEvery = 16
	maxPatience = 1 << 12
)

// linger decides when a connection polls for its next request instead of
// sleeping. For a lone client that sends one request after another, waking the
// server takes longer than everything else it does. Polling that finds nothing
// is tried half as often, so a client that pauses costs next to no CPU.
type linger struct {
	streak   int // requests in a row with no other connection's between
	patience int // streak needed beyond lingerEvery
}

// noteInput records that the connection has just read something.
func (c *conn) noteInput() {
	if last := &c.srv.lastReader; last.Load() == c.id {
		c.linger.streak++
	} else {
		last.Store(c.id)
		c.linger.streak = 0
	}
}

// poll follows a read that found nothing. It returns what Read would.
func (c *conn) poll(p []byte) (int, error) {
	l := &c.linger
	if l.streak < lingerEvery+l.patience || l.streak%lingerEvery == 0 {
		return 0, nil
	}
	for end := c.srv.now() + lingerFor; c.srv.now() < end; {
		if n, err := c.stream.Poll(p); n > 0 || err != nil {
			l.patience = max(0, l.patience-lingerEvery)
			return n, err
		}
	}
	l.streak, l.patience = 0, min(2*l.patience+lingerEvery, maxPatience)
	return 0, nil
}

package loop

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// mailbox is how other goroutines reach a loop.
type mailbox struct {
	hasMail atomic.Bool
	asleep  atomic.Bool // or about to be; a sender that sees it wakes the poller

	mu     sync.Mutex
	mail   []func()
	closed bool

	reading []func() // belongs to the loop
}

// post has the loop call do, soon.
func (l *Loop) post(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.mail = append(l.mail, do)
	l.hasMail.Store(true)
	if l.asleep.Swap(false) && !l.closed {
		l.poller.Wake()
	}
}

// afterWholeTurn is post, once the loop has served a wait that began after this
// call. Mail is read before a turn's events, which may be older than it.
func (l *Loop) afterWholeTurn(do func()) {
	l.post(func() { l.post(func() { l.post(do) }) })
}

func (l *Loop) sleep(timeout time.Duration) []transport.Event {
	l.asleep.Store(true)
	if l.hasMail.Load() {
		timeout = 0
	}
	events := l.poller.Wait(timeout)
	l.asleep.Store(false)
	return events
}

func (l *Loop) readMail() {
	l.mu.Lock()
	l.mail, l.reading = l.reading[:0], l.mail
	l.hasMail.Store(false)
	l.mu.Unlock()
	for i, do := range l.reading {
		l.reading[i] = nil
		do()
	}
}

// Add hands the loop a connection.
func (l *Loop) Add(c *Conn, socket *transport.Socket) {
	l.load.Add(1)
	l.post(func() { l.admit(c, socket) })
}

// Enter moves the loop on to a phase.
func (l *Loop) Enter(phase Phase) {
	l.post(func() {
		if l.phase == Serving {
			l.drainedAt = l.now
		}
		l.phase, l.sweepAt = max(l.phase, phase), l.now
	})
}

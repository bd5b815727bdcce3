package loop

import (
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/holds"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// Config is what all of a server's loops have in common.
type Config struct {
	Cache    *cache.Cache
	Settings protocol.Settings
	Log      *zap.Logger
	Clock    func() time.Duration // the source of every time here

	Loops int
	IO    transport.Kind
	Block bool // see transport.Open
	// Turn is the most operations that a connection adds to one batch.
	Turn        int
	IdleTimeout time.Duration
	// Pace is the longest period between the turns of a loop that has a crowd, or 0.
	Pace time.Duration
	// Heap and Pages bound what connections hold of the Go heap and of the cache.
	Heap, Pages *holds.Account
	Observer    protocol.Observer
	// OnClose is called before the client can see the close.
	OnClose func(*Conn)

	lastAlone atomic.Pointer[Conn] // see linger
}

// Phase is a stage in a loop's life.
type Phase uint8

// The phases, in order.
const (
	Serving  Phase = iota
	Draining       // requests in flight are being finished
	CutOff         // they are not waited for any longer
	Stopped        // Run returns; every connection must have closed
)

// Loop belongs to the goroutine that opened it, but for Add, Enter and Load.
type Loop struct {
	*Config
	meter  *stats.Meter
	poller *transport.Poller
	conns  []*Conn // by slot
	now    time.Duration

	phase     Phase
	drainedAt time.Duration
	sweepAt   time.Duration // 0 for never
	linger    linger
	pace      pace
	paused    bool // before this turn

	ready, stepping []*Conn // those that can go on without their client: next turn's, and this one's
	away            int     // goroutines at work for connections

	current     *batch // the one being filled, or nil
	idle        []*batch
	onDevice    int
	returned    chan *batch
	untilSample int // operations before the next one that hot keys see
	tally       stats.Tally

	outbox
	spareInputs   [][]byte
	spareBacklogs []*backlog
	pieces        [transport.MaxPieces][]byte
	shares        []holds.Share
	scrap         [512]byte
	brief         protocol.Reply

	_ [64]byte // other goroutines write what follows
	mailbox
	load atomic.Int32
}

// Open returns a loop that publishes to meter.
func Open(c *Config, meter *stats.Meter) (*Loop, error) {
	poller, err := transport.Open(c.IO, c.Block)
	if err != nil {
		return nil, err
	}
	return &Loop{Config: c, meter: meter, poller: poller, pace: newPace(c.Pace, c.Loops), returned: make(chan *batch, maxOnDevice(c))}, nil
}

// Run serves until the loop has stopped, and closes it.
func (l *Loop) Run() {
	for l.phase != Stopped {
		l.turn(l.wait())
	}
	l.close()
}

// Settle is Run for a caller that sends the input itself. It returns when all that
// has arrived is answered, or the loop has stopped.
func (l *Loop) Settle() {
	for l.phase != Stopped {
		timeout := time.Duration(0)
		if l.away+l.onDevice > 0 && len(l.ready) == 0 {
			timeout = transport.Forever
		}
		events := l.sleep(timeout)
		if timeout == 0 && len(events)+len(l.ready) == 0 && !l.hasMail.Load() {
			return
		}
		l.turn(events)
	}
	l.close()
}

func (l *Loop) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.poller.Close()
}

// Load returns how many connections the loop has.
func (l *Loop) Load() int { return int(l.load.Load()) }

func (l *Loop) wait() []transport.Event {
	if len(l.ready) > 0 {
		l.paused = false
		return l.poller.Wait(0)
	}
	if l.paused = l.keepPace(); l.paused {
		return l.poller.Wait(0)
	}
	if events := l.pollForLoneClient(); len(events) > 0 {
		return events
	}
	if l.sweepAt == 0 {
		return l.sleep(transport.Forever)
	}
	return l.sleep(max(0, l.sweepAt-l.now))
}

// turn serves fresh requests first: whoever is ready has had a turn already.
func (l *Loop) turn(events []transport.Event) {
	l.now = l.Clock()
	l.ready, l.stepping = l.stepping[:0], l.ready
	if l.hasMail.Load() {
		l.readMail()
	}
	for i := range events {
		e := &events[i]
		// Mail may have closed the connection, and given its slot to another.
		if c := l.conns[e.Socket.Slot()]; c != nil && c.socket == e.Socket {
			l.handle(c, e)
		}
	}
	l.dispatch()
	if len(l.stepping) > 0 {
		for i, c := range l.stepping {
			l.stepping[i] = nil
			l.step(c)
		}
		l.dispatch()
	}
	if l.sweepAt != 0 && l.now >= l.sweepAt {
		l.sweep()
	}
	if l.tally.Counts[stats.BytesRead] > 0 {
		l.publish(0)
	}
}

// publish comes before whatever lets a client see the outcome.
func (l *Loop) publish(took time.Duration) { l.meter.Publish(&l.tally, took) }

// survive, deferred, keeps a panic in c's request from ending the program. Any
// goroutine may use it, and the loop must then be told through panicked.
func (l *Loop) survive(c *Conn, panicked *bool) {
	if value := recover(); value != nil {
		*panicked = true
		l.logPanic(c, value)
	}
}

func (l *Loop) logPanic(c *Conn, value any) {
	l.Log.Error("closed a connection whose handler panicked", zap.Stringer("client", c.Peer), zap.Any("panic", value), zap.Stack("stack"))
}

func (l *Loop) panicked(c *Conn) {
	c.broken = true
	l.tally.Counts[stats.Panics]++
}

package loop

import (
	"net"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/text"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// Dialect is what a connection speaks.
type Dialect uint8

// The dialects.
const (
	Either Dialect = iota // its first byte decides
	Text
	Binary
)

// State is what a connection last waited for its client to do.
type State uint32

// The states.
const (
	AwaitingRequest State = iota
	AwaitingRest          // of a request
	AwaitingRoom          // for replies
)

// wait is what must happen for a connection to go on.
type wait uint8

const (
	forNothing wait = iota // it is being served, or is closed
	forTurn                // it is in Loop.ready
	forInput
	forRoom
	forMemory
	forBatch   // which may point into its input, so it cannot close
	forReserve // likewise, into its upload
	forTask
)

// Conn is one client. Its exported fields never change. Only they and Observe may
// be used outside its loop.
type Conn struct {
	socket  *transport.Socket
	session protocol.Session
	text    text.Parser
	pending []byte // input, of which pending[parsed:] has not been used
	parsed  int
	backlog *backlog // replies that the socket has not taken, or nil
	task    *task    // nil unless one is running
	claims  *claims  // nil until it has held much
	active  time.Duration

	window      int32 // gets in its next turn
	lateTurn    int32 // reads since draining began
	undelivered int32 // at the last look; see finish
	dialect     Dialect
	wait        wait
	unparsed    bool // the parser stopped before it ran out of input
	blocked     bool // the socket has no room
	broken      bool // nothing more is read or sent
	TimedOut    bool // Config.IdleTimeout closed it

	state      atomic.Uint32
	lastSecond atomic.Uint32 // active, for other goroutines

	ID   uint64
	Peer net.Addr
}

// NewConn returns a connection that began now, and that a loop has yet to be given.
func NewConn(id uint64, peer net.Addr, dialect Dialect, now time.Duration) *Conn {
	c := &Conn{ID: id, Peer: peer, dialect: dialect, window: firstWindow}
	c.markActive(now)
	return c
}

// Observe returns the connection's state, and about when it was last active.
func (c *Conn) Observe() (State, time.Duration) {
	return State(c.state.Load()), time.Duration(c.lastSecond.Load()) * time.Second
}

func (c *Conn) setState(s State) {
	if State(c.state.Load()) != s {
		c.state.Store(uint32(s))
	}
}

func (c *Conn) markActive(now time.Duration) {
	c.active = now
	if second := uint32(now / time.Second); c.lastSecond.Load() != second {
		c.lastSecond.Store(second)
	}
}

func (c *Conn) midRequest() bool {
	return c.pending != nil || c.session.Skip > 0 || c.session.Upload != nil || c.text.InTransaction()
}

func (c *Conn) uploading() bool {
	u := c.session.Upload
	return u != nil && u.Received < u.Size
}

func (l *Loop) admit(c *Conn, socket *transport.Socket) {
	l.poller.Add(socket)
	for socket.Slot() >= len(l.conns) {
		l.conns = append(l.conns, nil)
	}
	l.conns[socket.Slot()] = c
	c.socket, c.session, c.broken = socket, protocol.NewSession(&l.Settings), l.phase >= CutOff
	c.markActive(l.now)
	if l.phase != Serving {
		l.sweepBy(l.now + drainTick)
	} else if l.IdleTimeout > 0 {
		l.sweepBy(l.now + l.IdleTimeout)
	}
	l.advance(c)
}

// advance decides what a connection waits for next.
func (l *Loop) advance(c *Conn) {
	c.wait = forNothing
	if c.task != nil {
		l.advanceTask(c)
		return
	}
	if c.pending != nil {
		l.tidyInput(c)
	}
	switch {
	case c.broken:
		l.drop(c)
	case c.backlog != nil:
		l.awaitRoom(c)
	case c.session.Closing:
		l.finish(c)
	case c.unparsed || c.session.Task != nil || c.uploading():
		l.account(c)
		l.schedule(c)
	case c.claims != nil || c.pending != nil || c.text.InTransaction():
		l.account(c)
		if l.askHeap(c, transport.MaxData) {
			l.awaitInput(c, transport.Input)
		}
	default:
		l.awaitInput(c, transport.Input)
	}
}

func (l *Loop) schedule(c *Conn) { c.wait, l.ready = forTurn, append(l.ready, c) }

func (l *Loop) awaitInput(c *Conn, how transport.Interest) {
	state := AwaitingRequest
	if c.midRequest() {
		state = AwaitingRest
	} else if l.phase != Serving {
		if c.lateTurn++; c.lateTurn > lateTurns { // this client would never pause
			c.session.Closing = true
			l.finish(c)
			return
		}
	}
	c.wait = forInput
	c.setState(state)
	l.poller.Want(c.socket, how)
}

func (l *Loop) awaitRoom(c *Conn) {
	if !c.blocked {
		l.schedule(c)
		return
	}
	l.account(c)
	c.wait = forRoom
	c.setState(AwaitingRoom)
	l.poller.Want(c.socket, transport.Writable)
}

// retrySend finds out whether a client that has no room is reading. The kernel
// reports room only when much of its buffer is free, which takes a slow reader seconds.
func (l *Loop) retrySend(c *Conn) {
	if c.wait == forRoom {
		c.blocked = false
		l.schedule(c)
	}
}

func (l *Loop) handle(c *Conn, e *transport.Event) {
	switch {
	case e.Ready == transport.Writable:
		if c.blocked = false; c.wait == forRoom {
			l.stepLater(c)
		}
	case c.task != nil || c.session.Closing:
		l.discard(c, e.Data)
	case c.wait != forInput:
	case c.uploading():
		l.stepLater(c)
	default:
		l.input(c, e.Data)
	}
}

// stepLater serves c in this turn, after the fresh requests.
func (l *Loop) stepLater(c *Conn) { c.wait, l.stepping = forTurn, append(l.stepping, c) }

// step does one bounded piece of the work that needs no event.
func (l *Loop) step(c *Conn) {
	c.wait = forNothing
	switch {
	case c.broken:
		l.advance(c)
	case c.backlog != nil:
		l.drain(c)
		l.advance(c)
	case c.session.Task != nil:
		l.startTask(c)
	case c.uploading():
		l.receive(c)
	case c.unparsed:
		l.parsePending(c)
	default: // it has been granted memory to read into
		l.awaitInput(c, transport.Input)
	}
}

// kill closes c as soon as nothing else refers to it.
func (l *Loop) kill(c *Conn) {
	c.broken = true
	switch c.wait {
	case forInput, forRoom, forMemory, forTask:
		l.advance(c)
	}
}

// drop gives back all that c holds, and closes it.
func (l *Loop) drop(c *Conn) {
	c.wait, c.broken = forNothing, true
	if c.session.Upload != nil {
		c.session.AbandonUpload()
	}
	l.freeBacklog(c)
	l.freeInput(c)
	c.text, c.session.Task = text.Parser{}, nil
	l.account(c)
	if l.tally.Counts != (stats.Counts{}) {
		l.publish(0)
	}
	l.conns[c.socket.Slot()] = nil
	l.load.Add(-1)
	l.OnClose(c)
	l.poller.Remove(c.socket)
}

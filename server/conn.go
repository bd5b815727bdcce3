package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/server/internal/budget"
	"github.com/hetmcached/hetmcached/server/internal/sock"
)

const (
	handshakeTimeout = 10 * time.Second
	// drainPatience is how long Shutdown waits for a client that neither sends nor reads.
	drainPatience = 3 * time.Second
	// deliveryPoll is how often it asks whether the last replies have arrived.
	deliveryPoll = 10 * time.Millisecond
)

// What a connection is waiting for, as "stats conns" shows it.
const (
	awaitingRequest uint32 = iota
	awaitingRest           // of a request
	awaitingRoom           // for replies
)

// conn is one client. Only its own goroutine uses it, but for the fields that
// never change and the atomic ones.
type conn struct {
	srv      *Server
	id       uint64
	listener *listener
	socket   net.Conn
	secure   *tls.Conn // on top of socket, or nil
	stream   sock.Stream

	lastActive atomic.Int64 // Server.now at the last input
	awaiting   atomic.Uint32

	linger   linger
	protocol Protocol
	trusted  bool // logged in, or no login is needed
	strikes  int  // requests made while not trusted
	closing  bool // no more input will be parsed
	broken   bool // and no more output sent

	w            *workspace // nil while waiting for input
	slot, ticket bool       // held with w; see workspaces
	readLarge    bool       // values have needed the budget since w was last borrowed

	in       *inputBuffer // nil while it would be empty
	buffered int          // bytes of an unfinished request at the start of in
	skip     int          // bytes of a refused body still to discard
	frame    frame        // an unfinished request that is too large for in
	longLine bool         // an unfinished retrieval line is in spool
	multi    multi

	lease budget.Lease  // for frame, or for the values being sent; never both
	spool *budget.Spool // for longLine or multi; made on first use
}

func newConn(s *Server, nc net.Conn, l *listener, id uint64) *conn {
	c := &conn{
		srv:      s,
		id:       id,
		listener: l,
		socket:   nc,
		protocol: s.opts.Protocol,
		trusted:  s.opts.Authenticate == nil,
		lease:    s.budget.Lease(),
	}
	c.lastActive.Store(int64(s.now()))
	return c
}

func (c *conn) start() {
	if c.listener.tls == nil {
		c.stream = sock.New(c.socket)
		c.serve()
		return
	}
	defer func() {
		if c.stream == nil {
			c.finish(recover())
		}
	}()
	ctx, cancel := context.WithTimeout(c.srv.stopping, handshakeTimeout)
	defer cancel()
	secure := tls.Server(c.socket, c.listener.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		c.srv.record(func(e *Stats) { e.TLSErrors++ })
		c.debug("TLS handshake failed", err)
		return
	}
	c.secure, c.stream = secure, sock.New(secure)
	go c.serve() // leaves behind the stack that the handshake grew
}

func (c *conn) serve() {
	defer func() { c.finish(recover()) }()
	pump := c.pump
	for c.renewDeadline() {
		if err := c.stream.Run(pump); !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
	}
}

// renewDeadline reports whether the connection may go on waiting, and sets the
// time to ask again. Requests never touch the deadline; they only move lastActive.
func (c *conn) renewDeadline() bool {
	for {
		phase, patience := c.srv.phase.Load(), c.srv.opts.IdleTimeout
		last := time.Duration(c.lastActive.Load())
		if phase == draining {
			patience, last = drainPatience, max(last, time.Duration(c.srv.drainedAt.Load()))
		}
		var deadline time.Time
		if patience > 0 {
			deadline = c.srv.started.Add(last + patience)
			if time.Until(deadline) <= 0 {
				if phase == serving {
					c.srv.record(func(e *Stats) { e.IdleKicks++ })
				}
				return false
			}
		}
		if phase == cutOff || c.socket.SetReadDeadline(deadline) != nil {
			return false
		}
		// An interrupt that this deadline overwrote has changed the phase first.
		if c.srv.phase.Load() == phase {
			return true
		}
	}
}

// interrupt ends the wait for input and limits the wait for room, as the phase
// demands. It is called from other goroutines. A closed socket has no wait to end.
func (c *conn) interrupt() {
	_ = c.socket.SetReadDeadline(time.Unix(1, 0))
	c.limitWrite()
}

func (c *conn) limitWrite() {
	if c.srv.phase.Load() == draining {
		_ = c.socket.SetWriteDeadline(time.Now().Add(drainPatience))
	}
	// Not an else: the deadline above may have overwritten this one.
	if c.srv.phase.Load() == cutOff {
		_ = c.socket.SetWriteDeadline(time.Unix(1, 0))
	}
}

// finish gives back all that the connection holds. A panic costs only this
// connection, and its workspace, whose state is unknown.
func (c *conn) finish(panicked any) {
	s := c.srv
	if panicked != nil {
		s.record(func(e *Stats) { e.Panics++ })
		s.log.Error("closed a connection whose handler panicked",
			zap.Stringer("client", c.socket.RemoteAddr()), zap.Any("panic", panicked), zap.Stack("stack"))
	}
	c.leaveSlot()
	c.lease.Release()
	if c.spool != nil {
		c.spool.Reset()
	}
	c.awaitDelivery()
	// A client that sees the close must find its place under MaxConns free.
	s.mu.Lock()
	delete(s.conns, c)
	s.mu.Unlock()
	if c.secure != nil && !c.broken && s.phase.Load() != cutOff {
		_ = c.secure.Close()
	}
	_ = c.socket.Close()
	s.running.Done()
}

// awaitDelivery delays a shutdown's close until the client's host has every
// reply. Input that meets a closed socket resets it, and the kernel then drops
// replies to requests that have taken effect. Input is discarded meanwhile, as
// the client may not read until it has finished writing.
func (c *conn) awaitDelivery() {
	if c.broken || c.srv.phase.Load() != draining {
		return
	}
	least, progressed := math.MaxInt, time.Now()
	for c.srv.phase.Load() == draining {
		left := sock.Undelivered(c.socket)
		if left < least {
			least, progressed = left, time.Now()
		}
		if left == 0 || time.Since(progressed) > drainPatience {
			return
		}
		_ = c.socket.SetReadDeadline(time.Now().Add(deliveryPoll))
		if _, err := io.Copy(io.Discard, c.socket); !errors.Is(err, os.ErrDeadlineExceeded) {
			return // no more input can come
		}
	}
}

// fail ends a connection whose buffered bytes are lost.
func (c *conn) fail(err error) {
	c.closing, c.broken = true, true
	c.srv.log.Warn("dropped a connection", zap.Stringer("client", c.socket.RemoteAddr()), zap.Error(err))
}

func (c *conn) debug(message string, err error) {
	if entry := c.srv.log.Check(zap.DebugLevel, message); entry != nil {
		entry.Write(zap.Stringer("client", c.socket.RemoteAddr()), zap.Error(err))
	}
}

func (c *conn) openSpool() *budget.Spool {
	if c.spool == nil {
		c.spool = c.srv.budget.Spool()
	}
	return c.spool
}

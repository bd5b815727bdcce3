package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/server/internal/loop"
	"github.com/hetmcached/hetmcached/server/internal/transport"
	"github.com/hetmcached/hetmcached/server/internal/watch"
)

const handshakeTimeout = 10 * time.Second

// ListenerOptions is what may differ between a server's listeners.
type ListenerOptions struct {
	// TLS, if set, is spoken on top of the listener's connections.
	TLS *tls.Config
	// Protocol is Options.Protocol by default.
	Protocol Protocol
}

type listener struct {
	net.Listener
	ListenerOptions
	id uint64
}

// Serve accepts connections from l until Shutdown, when it returns nil, or until
// l fails. It closes l. Several listeners may be served at once.
//
// A *net.TCPConn or *net.UnixConn is served through its descriptor. Any other
// connection is relayed, which is slower.
func (s *Server) Serve(l net.Listener) error { return s.ServeOn(l, ListenerOptions{}) }

// ServeTLS is Serve with Options.TLS on top of l's connections.
func (s *Server) ServeTLS(l net.Listener) error {
	if s.opts.TLS == nil {
		return errors.Join(fmt.Errorf("serve TLS on %v: set Options.TLS", l.Addr()), l.Close())
	}
	return s.ServeOn(l, ListenerOptions{TLS: s.opts.TLS})
}

// ServeOn is Serve with options of the listener's own.
func (s *Server) ServeOn(inner net.Listener, o ListenerOptions) error {
	defer inner.Close()
	o.Protocol = cmp.Or(o.Protocol, s.opts.Protocol)
	if err := s.opts.checkProtocol(o.Protocol); err != nil {
		return fmt.Errorf("serve on %v: %w", inner.Addr(), err)
	}
	l := &listener{Listener: inner, ListenerOptions: o}
	if !s.addListener(l) {
		return nil
	}
	defer s.removeListener(l)
	for {
		switch nc, err := despiteShortage(s, l.Accept); {
		case err == nil:
			s.admit(nc, l)
		case s.stopping.Err() != nil:
			return nil
		default:
			return fmt.Errorf("accept on %v: %w", l.Addr(), err)
		}
	}
}

// despiteShortage retries open for as long as descriptors are short. Clients wait in the backlog.
func despiteShortage[T any](s *Server, open func() (T, error)) (T, error) {
	opened, err := open()
	if !transport.IsShortage(err) {
		return opened, err
	}
	s.log.Warn("cannot accept connections for now: raise the limit on open files, or lower -c", zap.Error(err))
	s.record(func(e *Stats) { e.ListenPauses++ })
	for delay := 5 * time.Millisecond; transport.IsShortage(err) && s.stopping.Err() == nil; delay = min(2*delay, 100*time.Millisecond) {
		// Only the sleep is a pause: once there is a descriptor, open may wait for a client.
		began := time.Now()
		s.record(func(*Stats) { s.paused++ })
		time.Sleep(delay)
		s.record(func(*Stats) { s.paused--; s.unlisted.pausedFor += time.Since(began) })
		opened, err = open()
	}
	return opened, err
}

// record changes the counters of connection events under their lock.
func (s *Server) record(change func(*Stats)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.events)
}

func (s *Server) addListener(l *listener) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		return false
	}
	s.lastID++
	l.id = s.lastID
	s.listeners = append(s.listeners, l)
	return true
}

func (s *Server) removeListener(l *listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = slices.DeleteFunc(s.listeners, func(other *listener) bool { return other == l })
}

func (s *Server) admit(nc net.Conn, l *listener) {
	if entry := s.log.Check(zap.DebugLevel, "new connection"); entry != nil {
		entry.Write(zap.Stringer("client", nc.RemoteAddr()), zap.Stringer("listener", l.Addr()))
	}
	switch c := s.register(nc.RemoteAddr(), l); {
	case c == nil:
		if s.stopping.Err() == nil && l.TLS == nil {
			// The client is being dropped, whether or not it hears why.
			_ = nc.SetDeadline(time.Now().Add(100 * time.Millisecond))
			_, _ = nc.Write([]byte("ERROR Too many open connections\r\n"))
		}
		_ = nc.Close()
	case l.TLS != nil:
		go s.shakeHands(c, nc, l.TLS)
	default:
		s.assign(c, nc, func() (*transport.Socket, error) { return transport.Adopt(nc) })
	}
}

// register returns nil if there is no room for another connection.
func (s *Server) register(peer net.Addr, l *listener) *loop.Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		return nil
	}
	if len(s.conns) >= s.opts.MaxConns {
		s.events.RejectedConns++
		return nil
	}
	s.lastID++
	c := loop.NewConn(s.lastID, peer, dialects[l.Protocol], s.now())
	s.conns[c] = l
	s.events.TotalConns++
	s.clients.Add(1)
	s.observer.Watchers.Opened(c.ID, peer)
	return c
}

var dialects = map[Protocol]loop.Dialect{Auto: loop.Either, ASCII: loop.Text, Binary: loop.Binary}

func (s *Server) closed(c *loop.Conn) {
	if c.TimedOut {
		s.forget(c, watch.Idle)
	} else {
		s.forget(c, watch.Normal)
	}
}

// forget comes before the close: a client that sees it must find its place under MaxConns free.
func (s *Server) forget(c *loop.Conn, why watch.Ending) {
	s.observer.Watchers.Closed(c.ID, c.Peer, why)
	s.mu.Lock()
	delete(s.conns, c)
	s.mu.Unlock()
	s.clients.Done()
}

func (s *Server) turnAway(c *loop.Conn, nc net.Conn, why string, err error) {
	if entry := s.log.Check(zap.DebugLevel, why); entry != nil {
		entry.Write(zap.Stringer("client", c.Peer), zap.Error(err))
	}
	s.forget(c, watch.Failed)
	_ = nc.Close()
}

func (s *Server) shakeHands(c *loop.Conn, nc net.Conn, config *tls.Config) {
	defer func() {
		if value := recover(); value != nil { // in one of config's callbacks
			s.record(func(e *Stats) { e.Panics++ })
			s.log.Error("closed a connection whose handler panicked", zap.Stringer("client", c.Peer), zap.Any("panic", value), zap.Stack("stack"))
			s.turnAway(c, nc, "TLS handshake failed", nil)
		}
	}()
	ctx, cancel := context.WithTimeout(s.stopping, handshakeTimeout)
	defer cancel()
	session, err := transport.Handshake(ctx, nc, config)
	if err != nil {
		s.record(func(e *Stats) { e.TLSErrors++ })
		s.turnAway(c, nc, "TLS handshake failed", err)
		return
	}
	if !session.Resumed() {
		s.record(func(*Stats) { s.unlisted.tlsSessions++ })
	}
	s.assign(c, nc, session.Adopt)
}

// assign gives a connection, for good, to the loop that has the fewest.
func (s *Server) assign(c *loop.Conn, nc net.Conn, adopt func() (*transport.Socket, error)) {
	socket, err := despiteShortage(s, adopt)
	if err != nil {
		s.turnAway(c, nc, "lost a new connection", err)
		return
	}
	slices.MinFunc(s.loops, func(a, b *loop.Loop) int { return a.Load() - b.Load() }).Add(c, socket)
}

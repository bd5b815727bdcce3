package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/budget"
	"github.com/hetmcached/hetmcached/server/internal/hotkeys"
)

// minBudget is the memory for large buffers, unless the largest value needs more.
const minBudget = 5 << 20

// The phases of a server's life.
const (
	serving  int32 = iota
	draining       // requests in flight are being finished
	cutOff         // they are not waited for any longer
)

// Server serves one cache. Its methods are safe for concurrent use.
type Server struct {
	cache    *cache.Cache
	opts     Options
	log      *zap.Logger
	maxValue int
	started  time.Time

	budget     *budget.Budget
	workspaces workspaces
	hot        *hotkeys.Table
	meters     [meterShards]meter
	verbosity  atomic.Int64
	lastReader atomic.Uint64 // the id of the connection that last had input

	phase     atomic.Int32
	drainedAt atomic.Int64    // now, when draining began
	stopping  context.Context // ends when draining begins
	stop      context.CancelFunc
	running   sync.WaitGroup // connections
	unmap     func() error

	mu        sync.Mutex
	listeners []*listener
	conns     map[*conn]struct{}
	lastID    uint64
	paused    int               // listeners that are short of descriptors
	events    Stats             // the counters of connection events
	baseline  map[string]uint64 // the counters at the last "stats reset"
}

type listener struct {
	net.Listener
	id  uint64
	tls *tls.Config
}

// New returns a server for c, which must stay open until Shutdown has returned.
func New(c *cache.Cache, o Options) (*Server, error) {
	o, err := o.resolve()
	if err != nil {
		return nil, err
	}
	s := &Server{
		cache:    c,
		opts:     o,
		log:      o.Logger,
		maxValue: c.MaxValue(),
		started:  time.Now(),
		hot:      hotkeys.New(),
		conns:    make(map[*conn]struct{}),
	}
	s.budget, err = budget.New(max(minBudget, 2*(s.maxValue+inputSize), s.maxQueued()), o.SpillDir)
	if err != nil {
		return nil, err
	}
	s.unmap = sync.OnceValue(func() error {
		s.workspaces.idle.items = nil // they may still point into the budget
		return s.budget.Close()
	})
	s.workspaces.init()
	s.verbosity.Store(int64(o.Verbosity))
	s.stopping, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Serve accepts connections from l until Shutdown, when it returns nil, or until
// l fails. It closes l. Several listeners may be served at once.
func (s *Server) Serve(l net.Listener) error { return s.accept(&listener{Listener: l}) }

// ServeTLS is Serve with Options.TLS on top of l's connections.
func (s *Server) ServeTLS(l net.Listener) error {
	if s.opts.TLS == nil {
		return errors.Join(fmt.Errorf("serve TLS on %v: set Options.TLS", l.Addr()), l.Close())
	}
	return s.accept(&listener{Listener: l, tls: s.opts.TLS})
}

func (s *Server) accept(l *listener) error {
	defer l.Close()
	if !s.addListener(l) {
		return nil
	}
	defer s.removeListener(l)
	for {
		nc, err := l.Accept()
		if isShortage(err) {
			nc, err = s.awaitDescriptor(l, err)
		}
		switch {
		case err == nil:
			s.admit(nc, l)
		case s.phase.Load() != serving:
			return nil
		default:
			return fmt.Errorf("accept on %v: %w", l.Addr(), err)
		}
	}
}

func isShortage(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOBUFS || errno == syscall.ENOMEM
}

// awaitDescriptor retries Accept while the shortage lasts. Clients wait in the backlog.
func (s *Server) awaitDescriptor(l *listener, err error) (nc net.Conn, _ error) {
	s.log.Warn("cannot accept connections for now: raise the limit on open files, or lower -c", zap.Error(err))
	s.record(func(e *Stats) { e.ListenPauses++; s.paused++ })
	defer s.record(func(*Stats) { s.paused-- })
	for delay := 5 * time.Millisecond; isShortage(err) && s.phase.Load() == serving; delay = min(2*delay, 100*time.Millisecond) {
		time.Sleep(delay)
		nc, err = l.Accept()
	}
	return nc, err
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
	if s.phase.Load() != serving {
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
	s.mu.Lock()
	open, room := s.phase.Load() == serving, len(s.conns) < s.opts.MaxConns
	if open && room {
		s.lastID++
		c := newConn(s, nc, l, s.lastID)
		s.conns[c] = struct{}{}
		s.events.TotalConns++
		s.running.Add(1)
		s.mu.Unlock()
		go c.start()
		return
	}
	if open {
		s.events.RejectedConns++
	}
	s.mu.Unlock()
	if open && l.tls == nil {
		// The client is being dropped, whether or not it hears why.
		_ = nc.SetDeadline(time.Now().Add(100 * time.Millisecond))
		_, _ = nc.Write([]byte("ERROR Too many open connections\r\n"))
	}
	_ = nc.Close()
}

// Shutdown closes the listeners and idle connections, and waits for requests in
// flight. A client that stalls in mid-request is given three seconds. If
// ctx ends first, Shutdown cuts the remaining connections off and returns ctx's
// error. Either way the server has stopped using the cache when it returns.
func (s *Server) Shutdown(ctx context.Context) error {
	s.enter(draining)
	finished := make(chan struct{})
	go func() {
		s.running.Wait()
		close(finished)
	}()
	select {
	case <-finished:
		return s.unmap()
	case <-ctx.Done():
		s.enter(cutOff)
		<-finished
		return cmp.Or(s.unmap(), ctx.Err())
	}
}

// enter moves on to a phase, and wakes every connection so that it notices.
func (s *Server) enter(phase int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drainedAt.CompareAndSwap(0, int64(s.now()))
	s.phase.Store(max(phase, s.phase.Load()))
	s.stop()
	for _, l := range s.listeners {
		_ = l.Close() // its Serve reports what matters
	}
	for c := range s.conns {
		c.interrupt()
	}
}

// Stats returns the server's counters.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	stats := s.events
	stats.Conns = len(s.conns)
	stats.Accepting = len(s.listeners) > 0 && s.paused == 0 && s.phase.Load() == serving
	s.mu.Unlock()
	stats.Started, stats.MaxConns = s.started, s.opts.MaxConns
	stats.BufferBytes, stats.Spills = s.budget.Usage()
	for i := range s.meters {
		s.meters[i].addTo(&stats)
	}
	return stats
}

// now is the time since the server started.
func (s *Server) now() time.Duration { return time.Since(s.started) }

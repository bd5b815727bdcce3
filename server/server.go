package server

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/holds"
	"github.com/hetmcached/hetmcached/server/internal/loop"
	"github.com/hetmcached/hetmcached/server/internal/prefixes"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/transport"
	"github.com/hetmcached/hetmcached/server/internal/watch"
)

const (
	// heapLimit bounds what all connections together hold of long lines, queued
	// transactions and unsent replies: room for the longest line and the largest transaction.
	heapLimit = 12 << 20
	// opsPerRequest turns Options.RequestsPerTurn into operations.
	opsPerRequest = 16
)

// Server serves one cache. Its methods are safe for concurrent use.
type Server struct {
	cache   *cache.Cache
	opts    Options // IO is the one in use
	log     *zap.Logger
	started time.Time
	now     func() time.Duration // since started

	shared    *loop.Config
	loops     []*loop.Loop
	meters    []*stats.Meter // one for each loop
	observer  protocol.Observer
	verbosity atomic.Int64
	flushedAt atomic.Int64 // the uptime at which the last flush_all took or takes effect

	stopping context.Context // ends when draining begins
	stop     context.CancelFunc
	clients  sync.WaitGroup
	looping  sync.WaitGroup

	mu        sync.Mutex
	listeners []*listener
	conns     map[*loop.Conn]*listener
	lastID    uint64
	paused    int   // goroutines that are short of descriptors
	events    Stats // the counters of connection events
	unlisted  unlisted
	baseline  map[string]uint64 // the counters at the last "stats reset"
}

// New returns a server for c, which must stay open until Shutdown has returned.
// Only Shutdown ends its goroutines.
func New(c *cache.Cache, o Options) (*Server, error) {
	o, err := o.resolve()
	if err != nil {
		return nil, err
	}
	s := &Server{cache: c, opts: o, log: o.Logger, started: time.Now(), conns: make(map[*loop.Conn]*listener)}
	if s.now = o.clock; s.now == nil {
		s.now = func() time.Duration { return time.Since(s.started) }
	}
	s.observer = protocol.Observer{Watchers: &watch.Hub{OnChange: s.followEvictions()}, Prefixes: prefixes.New(cmp.Or(o.PrefixDelimiter, ':'))}
	s.observer.Prefixes.Turn(o.PrefixDelimiter != 0)
	s.verbosity.Store(int64(o.Verbosity))
	s.stopping, s.stop = context.WithCancel(context.Background())
	loops := min(o.Threads, runtime.NumCPU())
	s.shared = &loop.Config{
		Cache: c,
		Settings: protocol.Settings{
			Host: host{s}, MaxValue: c.MaxValue(), MaxTxBytes: c.MaxTxBytes(),
			DisableCAS: o.DisableCAS, TextAuth: o.TextAuth, SASL: o.SASL,
		},
		Log:         s.log,
		Clock:       s.now,
		Loops:       loops,
		Block:       runtime.GOMAXPROCS(0) > loops,
		Turn:        opsPerRequest * min(o.RequestsPerTurn, 64),
		IdleTimeout: o.IdleTimeout,
		Pace:        max(0, o.Pace),
		Heap:        holds.New(func() int { return heapLimit }, holds.Grace, s.now),
		Pages:       holds.New(func() int { return int(c.Limit() / 2) }, holds.Grace, s.now),
		Observer:    s.observer,
		OnClose:     s.closed,
	}
	if err := s.chooseIO(loops); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Server) chooseIO(loops int) error {
	fields := []zap.Field{zap.Int("loops", loops)}
	if s.opts.IO != IOPortable {
		err := s.startLoops(loops, transport.Uring)
		switch {
		case err == nil:
			s.opts.IO = IOUring
		case s.opts.IO == IOUring:
			return fmt.Errorf("%w: it needs Linux 6.1 and a sandbox that allows it; use io auto or portable", err)
		default:
			s.opts.IO, fields = IOPortable, append(fields, zap.NamedError("because", err))
		}
	}
	if s.opts.IO == IOPortable {
		if err := s.startLoops(loops, transport.Portable); err != nil {
			return err
		}
	}
	s.log.Info("network I/O", append([]zap.Field{zap.String("io", string(s.opts.IO))}, fields...)...)
	return nil
}

// startLoops starts all or none.
func (s *Server) startLoops(n int, kind transport.Kind) error {
	s.shared.IO = kind
	for range n {
		meter, opened := stats.NewMeter(), make(chan error)
		s.looping.Go(func() {
			l, err := loop.Open(s.shared, meter)
			if err == nil {
				s.loops, s.meters = append(s.loops, l), append(s.meters, meter)
			}
			if opened <- err; err == nil {
				l.Run()
			}
		})
		if err := <-opened; err != nil {
			s.enter(loop.Stopped)
			s.looping.Wait()
			s.loops, s.meters = nil, nil
			return err
		}
	}
	return nil
}

func (s *Server) enter(phase loop.Phase) {
	for _, l := range s.loops {
		l.Enter(phase)
	}
}

// Shutdown closes the listeners and idle connections, and waits for requests in
// flight. A client that stalls in mid-request is given three seconds. If
// ctx ends first, Shutdown cuts the remaining connections off and returns ctx's
// error. Either way the server has stopped using the cache when it returns.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.stop()
	for _, l := range s.listeners {
		_ = l.Close() // its Serve reports what matters
	}
	s.mu.Unlock()
	s.enter(loop.Draining)
	var err error
	finished := make(chan struct{})
	go func() {
		s.clients.Wait()
		close(finished)
	}()
	select {
	case <-finished:
	case <-ctx.Done():
		err = ctx.Err()
		s.enter(loop.CutOff)
		<-finished
	}
	s.enter(loop.Stopped)
	s.looping.Wait()
	return err
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/internal/credentials"
	"github.com/hetmcached/hetmcached/internal/process"
	"github.com/hetmcached/hetmcached/internal/snapshot"
	"github.com/hetmcached/hetmcached/server"
)

// drainTime is how long a stop waits for clients that are slow to finish a request.
const drainTime = 3 * time.Second

// node is one run of the server, from its first socket to its last log line.
type node struct {
	config *config
	log    *zap.Logger
	level  zap.AtomicLevel
	system fs.FS // where limits are read from

	passwords    *credentials.Passwords
	certificates *credentials.Certificates
	pidFile      *process.PIDFile
	snapshot     *snapshot.File
	ports        []*port
	listeners    []listener
	monitor      monitor
	device       devices.Description
	cache        *cache.Cache
	server       *server.Server
	memory       memoryPlan
	mayLockAll   bool

	started, stopping atomic.Bool
	stops, hangups    chan os.Signal
	commanded         chan struct{} // a client's shutdown command
	cleanups          []func()
}

func newNode(c *config) *node {
	level := zap.NewAtomicLevelAt(logLevel(c.server.Verbosity))
	return &node{
		config: c, log: newLogger(c.logFormat, level), level: level, system: os.DirFS("/"),
		stops: make(chan os.Signal, 1), hangups: make(chan os.Signal, 1), commanded: make(chan struct{}, 1),
	}
}

func (n *node) atExit(cleanup func()) { n.cleanups = append(n.cleanups, cleanup) }

func (n *node) cleanUp() {
	for _, cleanup := range slices.Backward(n.cleanups) {
		cleanup()
	}
}

func (n *node) run() error {
	// A signal during the start waits its turn, so that a snapshot is never
	// left loaded but unsaved. A log reader that goes away must not stop the cache.
	signal.Notify(n.stops, syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR1)
	signal.Notify(n.hangups, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE)
	tuneRuntime(n.config.pprof)
	return n.live()
}

// live starts, serves and stops.
func (n *node) live() error {
	defer n.cleanUp()
	for _, step := range []func() error{
		n.warnOfStrays,
		// These may need root.
		n.loadCredentials, n.raiseLimits, n.listenMetrics, n.bindPorts, n.dropRoot,
		// The files that these make belong to the server's user.
		n.serveProbes, n.findDevice, n.planMemory, n.trySocket, n.openSnapshot, n.openCache, n.openServer, n.serveMetrics,
		// The snapshot is spent last, so that a start which fails leaves it for the next.
		n.restore, n.settle, n.listen, n.spendSnapshot,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	err := n.serve()
	n.drain()
	if err := errors.Join(err, n.save()); err != nil {
		return err
	}
	n.log.Info("stopped")
	return nil
}

// serve returns when it is time to stop.
func (n *node) serve() error {
	failed := make(chan error, len(n.listeners))
	for _, l := range n.listeners {
		o := server.ListenerOptions{Protocol: l.protocol}
		if l.tls {
			o.TLS = n.certificates.Config(l.clientAuth)
		}
		go func() {
			if err := n.server.ServeOn(l.Listener, o); err != nil {
				failed <- fmt.Errorf("serving %s: %w", l.Addr(), err)
			}
		}()
	}
	n.started.Store(true)
	if err := n.announce(); err != nil {
		return err
	}
	for {
		select {
		case <-n.hangups:
			n.reloadCredentials()
		case sig := <-n.stops:
			n.log.Info("stopping", zap.Stringer("signal", sig))
			return nil
		case <-n.commanded:
			n.log.Info("stopping on a client's shutdown command")
			return nil
		case err := <-failed:
			return err
		}
	}
}

// drain ends all client work. A second signal cuts the wait short.
func (n *node) drain() {
	n.stopping.Store(true)
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	go func() {
		select {
		case <-n.stops:
			cancel()
		case <-ctx.Done():
		}
	}()
	if err := n.server.Shutdown(ctx); err != nil {
		n.log.Warn("cut off clients that had not finished their requests", zap.Error(err))
	}
}

func (n *node) ready() error {
	switch {
	case n.stopping.Load():
		return errors.New("stopping")
	case !n.started.Load():
		return errors.New("starting")
	}
	return nil
}

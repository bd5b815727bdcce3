package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/internal/version"
	"github.com/hetmcached/hetmcached/metrics"
)

// monitor is the socket for metrics and probes, when there is one.
type monitor struct {
	listener net.Listener
	web      *http.Server
	handler  atomic.Pointer[http.Handler]
}

func (m *monitor) use(h http.Handler) { m.handler.Store(&h) }

func (m *monitor) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	(*m.handler.Load()).ServeHTTP(w, r)
}

func (m *monitor) addr() string {
	if m.listener == nil {
		return metricsOff
	}
	return m.listener.Addr().String()
}

func (n *node) listenMetrics() error {
	c := n.config
	if c.metricsAddr == metricsOff {
		return nil
	}
	l, err := net.Listen("tcp", c.metricsAddr)
	switch {
	case err == nil:
		n.monitor.listener = l
		n.atExit(func() { l.Close() })
	case c.metricsChosen:
		return fmt.Errorf("--metrics-addr: %w: choose another address, or off", err)
	default:
		// Several servers on one machine must start from memcached's flags alone.
		n.log.Warn("serving no metrics: choose a free port with --metrics-addr", zap.Error(err))
	}
	return nil
}

func (n *node) serveMetrics() error {
	if n.monitor.listener == nil {
		return nil
	}
	source := metrics.Source{
		Version: version.String(), Cache: n.cache.Stats, Server: n.server.Stats,
		MemoryNeeded: n.memory.needed, MemoryAllowed: n.memory.allowed.Bytes,
	}
	if n.config.device != deviceNone {
		source.Device, source.Dispatch = n.config.device, n.config.cache.Dispatch.Mode
		source.DeviceName, source.DeviceKind, source.DeviceMemory = n.device.Name, n.device.Kind, n.device.Memory
	}
	if n.certificates != nil {
		source.CertificateExpiry = n.certificates.Expiry
	}
	handler := metrics.Handler(source, n.ready)
	if n.config.pprof {
		handler = withProfiles(handler)
	}
	n.monitor.use(handler)
	// No scrape may outlast the cache.
	n.atExit(func() { n.monitor.web.Close() })
	return nil
}

// serveProbes answers from the first moment, since checking a snapshot or
// compiling kernels can outlast a probe's patience.
func (n *node) serveProbes() error {
	if n.monitor.listener == nil {
		return nil
	}
	n.monitor.use(metrics.Handler(metrics.Source{Version: version.String()}, n.ready))
	web := &http.Server{
		Handler: &n.monitor, ErrorLog: zap.NewStdLog(n.log), MaxHeaderBytes: 16 << 10,
		// pprof extends the write deadline by the length of the profile.
		ReadHeaderTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	n.monitor.web = web
	n.atExit(func() { web.Close() })
	go func() {
		if err := web.Serve(n.monitor.listener); !errors.Is(err, http.ErrServerClosed) {
			n.log.Error("metrics are no longer served", zap.Error(err))
		}
	}()
	return nil
}

func withProfiles(rest http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", rest)
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

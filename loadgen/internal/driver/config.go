package driver

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// Kind names a client implementation.
type Kind string

const (
	// Fast pipelines requests and allocates nothing per key.
	Fast Kind = "fast"
	// Gomemcache goes through the library that Go applications use.
	Gomemcache Kind = "gomemcache"
)

const (
	maxConnections = 65_536
	maxBatchKeys   = 1 << 20
	maxTransaction = 1024
)

// Config describes a run.
type Config struct {
	Servers  []string      `json:"servers"`
	Workload workload.Spec `json:"workload"`
	wire.Access
	// Driver defaults to Fast.
	Driver Kind `json:"driver"`
	// Connections is the number of connections to each server.
	Connections int `json:"connections"`
	// Depth is how many requests a connection sends before reading replies.
	Depth int `json:"depth"`
	// Rate is in requests per second over all connections. Zero sends as
	// fast as replies come back.
	Rate     float64       `json:"rate"`
	Warmup   time.Duration `json:"warmup_ns"`
	Duration time.Duration `json:"duration_ns"`
	Timeout  time.Duration `json:"timeout_ns"`
	// Requests, if positive, ends the run after so many over all connections.
	Requests int64 `json:"requests"`
	// Reconnect, if positive, makes a connection anew after so many requests.
	Reconnect int `json:"reconnect"`
	// Transactions sends each Depth requests as one transaction.
	Transactions bool `json:"transactions"`
	// Histogram, if set, is sent the latencies' distribution when a run ends.
	Histogram io.Writer `json:"-"`
	// Progress, if set, is called once a second with that second's counts.
	Progress func(elapsed time.Duration, second Counts) `json:"-"`
}

// Validate reports the first field that is out of range, by its flag's name.
func (c Config) Validate() error {
	switch {
	case len(c.Servers) == 0:
		return errors.New("--servers is empty: give HOST:PORT or a socket path")
	case c.Driver != "" && c.Driver != Fast && c.Driver != Gomemcache:
		return fmt.Errorf("--driver %q: choose %s or %s", c.Driver, Fast, Gomemcache)
	case c.Connections < 1 || c.Connections > maxConnections:
		return fmt.Errorf("--connections %d: give 1 to %d", c.Connections, maxConnections)
	case c.Depth < 1 || c.Depth > maxBatchKeys/max(1, c.Workload.Multiget):
		return fmt.Errorf("--depth %d: give at least 1, and at most %d keys in flight per connection", c.Depth, maxBatchKeys)
	case c.Depth > 1 && c.Driver == Gomemcache:
		return fmt.Errorf("--depth %d: gomemcache cannot pipeline; use --depth 1 or --driver %s", c.Depth, Fast)
	case c.Driver == Gomemcache && c.Protocol != "" && c.Protocol != wire.Text:
		return fmt.Errorf("--protocol %s: gomemcache speaks only text", c.Protocol)
	case c.Transactions && (c.Protocol != wire.Meta || len(c.Servers) > 1 || c.Depth*c.Workload.Multiget > maxTransaction):
		return fmt.Errorf("--multi: a transaction needs --protocol meta, one server, and at most %d keys in --depth requests", maxTransaction)
	case c.Requests < 0 || c.Reconnect < 0:
		return fmt.Errorf("--requests %d and --reconnect %d: neither can be negative", c.Requests, c.Reconnect)
	case c.Rate != 0 && !(c.Rate >= 0.01 && c.Rate <= 1e9):
		return fmt.Errorf("--rate %v: give 0.01 to 1e9 requests per second, or 0 for a closed loop", c.Rate)
	case c.Duration <= 0:
		return fmt.Errorf("--duration %v: give a positive time, such as 10s", c.Duration)
	case c.Warmup < 0:
		return fmt.Errorf("--warmup %v: give 0 or a positive time", c.Warmup)
	case c.Timeout < 0:
		return fmt.Errorf("--timeout %v: give a positive time", c.Timeout)
	}
	return c.Workload.Validate()
}

func (c Config) wireOptions() wire.Options {
	return wire.Options{Servers: c.Servers, Timeout: c.Timeout, Access: c.Access, Transactions: c.Transactions, AllowEmpty: c.Workload.ValueSize.Min() == 0}
}

package validate

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
)

// Server is a program to hold the predictions against. It is started afresh, on
// loopback, for each measurement.
type Server struct {
	Path string
	// Each workload of the round sweep runs on Starts servers, for Duration on
	// each. Every start draws a new hash seed, and so new homes for the hot keys.
	Starts   int
	Duration time.Duration
	Log      io.Writer
}

// withFilled starts the planned server, stores every key, and calls use.
func (s Server) withFilled(ctx context.Context, p *plan.Plan, more []string, use func(*launch.Server, driver.Config) error) error {
	args := slices.Concat(p.Args(), more, []string{"--metrics-addr", "off"})
	server, err := launch.Start(ctx, launch.Command{Path: s.Path, Args: args})
	if err != nil {
		return err
	}
	defer server.Stop()
	o := p.Settings
	c := driver.Config{Servers: []string{server.Addr}, Workload: o.Workload, Connections: o.Connections, Depth: o.Depth, Rate: o.Rate, Duration: s.Duration}
	counts, err := driver.Fill(ctx, c)
	if err = cmp.Or(err, counts.Err()); err == nil {
		err = use(server, c)
	}
	return errors.Join(cmp.Or(ctx.Err(), err), server.Died())
}

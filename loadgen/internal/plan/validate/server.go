package validate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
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
func (s Server) withFilled(ctx context.Context, p *plan.Plan, more []string, use func(driver.Config) error) error {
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
		err = use(c)
	}
	return errors.Join(cmp.Or(ctx.Err(), err), server.Died())
}

// counters reads the named statistics of a group.
func counters(ctx context.Context, c driver.Config, group string, names ...string) (map[string]float64, error) {
	stats, err := wire.Stats(ctx, c.Servers[0], group)
	if err != nil {
		return nil, err
	}
	values := map[string]float64{}
	for _, name := range names {
		if values[name], err = strconv.ParseFloat(stats[name], 64); err != nil {
			return nil, fmt.Errorf("the server's statistics have no number for %s: is it hetmcached?", name)
		}
	}
	return values, nil
}

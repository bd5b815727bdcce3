package compare

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
)

// Sample is one run against one server.
type Sample struct {
	driver.Result
	// CPUPerKey is the server's user and system time, in nanoseconds.
	CPUPerKey float64 `json:"server_cpu_ns_per_key"`
	// ClientBusy is the share of a CPU that loadgen itself used. Near 1, the
	// client may be what limits throughput.
	ClientBusy  float64 `json:"client_busy"`
	DeviceShare float64 `json:"device_share"`
}

// LatencyCurve is one server's latency as the offered load doubles.
type LatencyCurve struct {
	Server   Server         `json:"server"`
	Workload string         `json:"workload"`
	Points   []LatencyPoint `json:"points"`
}

// LatencyPoint is a run at a fixed rate, in requests per second.
type LatencyPoint struct {
	Offered float64 `json:"offered"`
	Sample
}

func (b *bench) runSpeed(ctx context.Context) error {
	var rows []speedWorkload
	for _, w := range speedWorkloads() {
		if b.selects(w.name) {
			w.spec.Keys = b.scaled(w.spec.Keys, 1)
			rows = append(rows, w)
		}
	}
	for len(rows) > 0 {
		n := 1
		for n < len(rows) && rows[n].sharesDataWith(rows[0]) {
			n++
		}
		if err := b.runDataset(ctx, rows[:n]); err != nil {
			return err
		}
		rows = rows[n:]
	}
	return nil
}

// runDataset uses fresh servers, so that no server pays for how its memory
// was divided by the data before.
func (b *bench) runDataset(ctx context.Context, rows []speedWorkload) error {
	spec := rows[0].spec
	var servers []*instance
	for _, name := range b.servers(Hetmcached, NoDevice, Memcached, Null) {
		in, err := b.start(ctx, name, b.scaled(speedMemory, 64), spec.ValueSize.Max())
		if err != nil {
			return err
		}
		defer in.Stop()
		servers = append(servers, in)
		if name == Null {
			continue
		}
		b.logf("filling %s with %d values of %s B", name, spec.Keys, spec.ValueSize)
		counts, err := driver.Fill(ctx, driver.Config{Servers: []string{in.Addr}, Workload: spec})
		if err := errors.Join(err, counts.Err()); err != nil {
			return fmt.Errorf("filling %w", in.blame(err))
		}
	}
	for _, w := range rows {
		measure := b.measureRow
		if w.name == latencyName {
			measure = b.measureLatency
		}
		if err := measure(ctx, w, servers); err != nil {
			return fmt.Errorf("workload %s on %w", w.name, err)
		}
	}
	return nil
}

func (b *bench) measureRow(ctx context.Context, w speedWorkload, servers []*instance) error {
	for _, in := range servers {
		if _, err := in.sample(ctx, w, 0, b.Duration/2+1); err != nil {
			return in.blame(err)
		}
	}
	samples := map[Server][]Sample{}
	for rep := range b.Reps {
		// Every server gets the same requests, but not those it has just seen.
		w.spec.Seed++
		line := fmt.Sprintf("%s %d/%d:", w.name, rep+1, b.Reps)
		for i := range servers {
			in := servers[(i+rep)%len(servers)]
			s, err := in.sample(ctx, w, 0, b.Duration)
			if err != nil {
				return in.blame(err)
			}
			samples[in.name] = append(samples[in.name], s)
		}
		for _, in := range servers {
			line += fmt.Sprintf("  %s %s", in.name, chart.Compact(samples[in.name][rep].KeysPerSecond))
		}
		b.logf("%s keys/s", line)
	}
	b.results.Speed = append(b.results.Speed, summarise(w, samples))
	return nil
}

// measureLatency doubles the rate until each server falls behind it.
func (b *bench) measureLatency(ctx context.Context, w speedWorkload, servers []*instance) error {
	const firstRate, keepsUp = 12_500, 0.9
	curves := make([]LatencyCurve, len(servers))
	saturated := map[Server]bool{}
	for rate := float64(firstRate); len(saturated) < len(servers); rate *= 2 {
		b.logf("latency at %s requests/s", chart.Compact(rate))
		w.spec.Seed++
		for i, in := range servers {
			if saturated[in.name] {
				continue
			}
			s, err := in.sample(ctx, w, rate, b.Duration)
			if err != nil {
				return in.blame(err)
			}
			curves[i] = LatencyCurve{in.name, w.String(), append(curves[i].Points, LatencyPoint{rate, s})}
			if s.RequestsPerSecond < keepsUp*rate {
				saturated[in.name] = true
			}
		}
	}
	b.results.Latency = curves
	return nil
}

// usage is a reading of the counters that a Sample takes differences of.
type usage struct {
	serverCPU, clientCPU      time.Duration
	cpuCommits, deviceCommits int64
}

func (in *instance) usage(ctx context.Context) (u usage, err error) {
	if u.serverCPU, err = in.CPUTime(ctx); err != nil {
		return u, err
	}
	if u.cpuCommits, u.deviceCommits, err = in.commits(ctx); err != nil {
		return u, err
	}
	var self syscall.Rusage
	err = syscall.Getrusage(syscall.RUSAGE_SELF, &self)
	u.clientCPU = time.Duration(self.Utime.Nano() + self.Stime.Nano())
	return u, err
}

// sample fails on any error in the run: a speed with wrong answers is no speed.
func (in *instance) sample(ctx context.Context, w speedWorkload, rate float64, duration time.Duration) (Sample, error) {
	before, err := in.usage(ctx)
	if err != nil {
		return Sample{}, err
	}
	start := time.Now()
	result, err := driver.Run(ctx, driver.Config{
		Servers: []string{in.Addr}, Workload: w.spec,
		Connections: w.connections, Depth: w.depth, Rate: rate, Duration: duration,
	})
	if err := errors.Join(err, result.Err()); err != nil {
		return Sample{}, err
	}
	if result.Keys == 0 {
		return Sample{}, fmt.Errorf("no request finished in %v: give a longer --duration", duration)
	}
	after, err := in.usage(ctx)
	if err != nil {
		return Sample{}, err
	}
	device := after.deviceCommits - before.deviceCommits
	return Sample{
		Result:      result,
		CPUPerKey:   float64(after.serverCPU-before.serverCPU) / float64(result.Keys),
		ClientBusy:  float64(after.clientCPU-before.clientCPU) / float64(time.Since(start)),
		DeviceShare: float64(device) / float64(max(1, device+after.cpuCommits-before.cpuCommits)),
	}, nil
}

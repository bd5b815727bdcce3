package compare

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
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
		if b.selects(w.suite(), w.name) {
			w.spec.Keys, w.setup.memory = b.scaled(w.spec.Keys, 1), b.scaled(w.setup.memory, 64)
			// Every server gets the same requests, but not those of the row before.
			w.spec.Seed += uint64(len(rows))
			w.setup.nullValue = int(w.spec.ValueSize.Mean())
			rows = append(rows, w)
		}
	}
	for len(rows) > 0 {
		n := 1
		for n < len(rows) && rows[n].sharesDataWith(rows[0]) {
			n++
		}
		// How the system backs a process's memory can move its speed by a tenth for life.
		taken := map[string]map[Server][]Sample{}
		for left := max(b.Starts, 1); left > 0; left-- {
			if err := b.runDataset(ctx, rows[:n], taken, left == 1); err != nil {
				return err
			}
		}
		rows = rows[n:]
	}
	return nil
}

// runDataset uses fresh servers, so that no server pays for how its memory
// was divided by the data before. It adds to the samples taken of each row, and
// the last time sums them up.
func (b *bench) runDataset(ctx context.Context, rows []speedWorkload, taken map[string]map[Server][]Sample, last bool) error {
	var servers []*instance
	for _, name := range b.servers(Hetmcached, NoDevice, Memcached, Null) {
		in, err := b.start(ctx, name, rows[0].setup)
		if err != nil {
			return err
		}
		defer in.Stop()
		servers = append(servers, in)
	}
	b.logf("filling for %s", rows[0].name)
	// Side by side, so that the client's CPU and the servers' both stay busy.
	errs := make([]error, len(servers))
	var filling sync.WaitGroup
	for i, in := range servers {
		filling.Go(func() { errs[i] = in.blame(in.prepare(ctx, rows[0])) })
	}
	filling.Wait()
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("filling %w", err)
	}
	for _, w := range rows {
		if taken[w.name] == nil {
			taken[w.name] = map[Server][]Sample{}
		}
		var err error
		if w.name == latencyName {
			err = b.measureLatency(ctx, w, servers)
		} else if err = b.measureRow(ctx, w, servers, taken[w.name]); err == nil && last {
			b.results.Speed = append(b.results.Speed, summarise(w, taken[w.name]))
		}
		if err != nil {
			return fmt.Errorf("workload %s on %w", w.name, err)
		}
	}
	return nil
}

// prepare fills a server, with no more keys than overfill it. Where sets leave
// dead bytes, it goes on until it has written twice the memory: a cache that
// still has untouched room has no cleaning to pay for.
func (in *instance) prepare(ctx context.Context, w speedWorkload) error {
	if in.name == Null {
		return nil
	}
	config := driver.Config{Servers: []string{in.Addr}, Workload: w.spec, Connections: 4, Depth: 32, Duration: 50 * time.Millisecond}
	itemBytes := w.spec.KeySize.Mean() + w.spec.ValueSize.Mean()
	capacity := float64(w.setup.memory<<20) / itemBytes
	if w.spec.Zipf == 0 {
		config.Workload.Keys = min(w.spec.Keys, int(capacity)+1)
	}
	counts, err := driver.Fill(ctx, config)
	if err := errors.Join(err, in.fault(counts)); err != nil || !w.spec.Resize {
		return err
	}
	config.Workload.Keys, config.Workload.GetRatio, config.Workload.Seed = w.spec.Keys, 0, 0
	load, err := driver.Connect(ctx, config)
	if err != nil {
		return err
	}
	defer load.Close()
	for written := counts.Writes; float64(written) < 2*min(capacity, 2*float64(w.spec.Keys)); {
		result := load.Run(ctx)
		if err := errors.Join(in.fault(result.Counts), ctx.Err()); err != nil {
			return err
		}
		written += result.Writes
	}
	return nil
}

func (b *bench) connect(ctx context.Context, w speedWorkload, in *instance) (*driver.Load, error) {
	load, err := driver.Connect(ctx, driver.Config{
		Servers: []string{in.Addr}, Workload: w.spec, Driver: w.driver,
		Connections: w.connections, Depth: w.depth, Rate: w.rate, Duration: b.Duration,
	})
	return load, in.blame(err)
}

func (b *bench) measureRow(ctx context.Context, w speedWorkload, servers []*instance, samples map[Server][]Sample) (err error) {
	loads := map[*instance]*driver.Load{}
	for _, in := range servers {
		if loads[in], err = b.connect(ctx, w, in); err != nil {
			return err
		}
		defer loads[in].Close()
		if _, err := in.sample(ctx, loads[in]); err != nil { // a warm-up
			return in.blame(err)
		}
	}
	runtime.GC()
	for rep := range b.Reps {
		for _, in := range trial.Turns(servers, rep) {
			s, err := in.sample(ctx, loads[in])
			if err != nil {
				return in.blame(err)
			}
			samples[in.name] = append(samples[in.name], s)
		}
		line := fmt.Sprintf("%s %d/%d:", w.name, rep+1, b.Reps)
		for _, in := range servers {
			line += fmt.Sprintf("  %s %s", in.name, chart.Compact(samples[in.name][len(samples[in.name])-1].KeysPerSecond))
		}
		b.logf("%s keys/s", line)
	}
	return nil
}

// measureLatency doubles the rate until each server falls behind it.
func (b *bench) measureLatency(ctx context.Context, w speedWorkload, servers []*instance) error {
	const firstRate, keepsUp = 12_500, 0.9
	curves := make([]LatencyCurve, len(servers))
	saturated := map[Server]bool{}
	description := w.String()
	for w.rate = firstRate; len(saturated) < len(servers); w.rate *= 2 {
		b.logf("latency at %s requests/s", chart.Compact(w.rate))
		w.spec.Seed++
		for i, in := range servers {
			if saturated[in.name] {
				continue
			}
			load, err := b.connect(ctx, w, in)
			if err != nil {
				return err
			}
			s, err := in.sample(ctx, load)
			load.Close()
			if err != nil {
				return in.blame(err)
			}
			curves[i] = LatencyCurve{in.name, description, append(curves[i].Points, LatencyPoint{w.rate, s})}
			if s.RequestsPerSecond < keepsUp*w.rate {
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
	u.clientCPU = trial.ProcessTime()
	return u, nil
}

// fault is a run's error. memcached turns a write down when all the items that it
// could evict are in use, which is no fault while it is too rare to sway a figure.
func (in *instance) fault(c driver.Counts) error {
	if in.name == Memcached && c.Errors == c.NoMemory && 100*c.Errors <= c.Requests {
		return nil
	}
	return c.Err()
}

// sample fails on any fault in the run: a speed with wrong answers is no speed.
func (in *instance) sample(ctx context.Context, load *driver.Load) (Sample, error) {
	before, err := in.usage(ctx)
	if err != nil {
		return Sample{}, err
	}
	start := time.Now()
	result := load.Run(ctx)
	if err := in.fault(result.Counts); err != nil {
		return Sample{}, err
	}
	if result.Keys == 0 {
		return Sample{}, errors.New("no request finished: give a longer --duration")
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
		DeviceShare: trial.Quotient(device, device+after.cpuCommits-before.cpuCommits),
	}, nil
}

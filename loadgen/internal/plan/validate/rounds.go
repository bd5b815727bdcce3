package validate

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

const (
	roundsLimit = 10
	// With fewer rounds, chance alone is half of the limit.
	fewestRounds = 100
)

type roundsCase struct {
	mode           dispatch.Mode
	depth          int
	zipf, getRatio float64
	// The rest are the defaults when zero.
	rate                     float64
	keys, granule, memoryMiB int
}

// roundsGroup is workloads for one kind of device.
type roundsGroup struct {
	name       string
	launchCost time.Duration
	cases      []roundsCase
}

// The emulator sleeps through a launch this long, as the host of a real device
// would, so the CPU side runs in every round however few cores there are.
var longRounds = roundsGroup{"long", 2 * time.Millisecond, []roundsCase{
	{mode: dispatch.Affinity, depth: 32, zipf: 0.99, getRatio: 0.5},
	{mode: dispatch.Adaptive, depth: 128, getRatio: 0.98},
	{mode: dispatch.Adaptive, depth: 128, zipf: 0.6, getRatio: 0.98},
	{mode: dispatch.Shared, depth: 1, getRatio: 0.5, rate: 10_000},
	{mode: dispatch.Shared, depth: 1, zipf: 0.8, getRatio: 0.5, rate: 5000},
	{mode: dispatch.Shared, depth: 1, zipf: 0.99, getRatio: 0.8, rate: 10_000},
	{mode: dispatch.Shared, depth: 1, zipf: 1.2, getRatio: 0.5, rate: 10_000},
	{mode: dispatch.Shared, depth: 1, getRatio: 0.5, rate: 10_000, granule: 512},
	{mode: dispatch.Shared, depth: 32, getRatio: 0.97},
	{mode: dispatch.Shared, depth: 32, getRatio: 0.93},
	{mode: dispatch.Shared, depth: 32, zipf: 0.99, getRatio: 0.99},
	{mode: dispatch.Shared, depth: 32, getRatio: 0.98, granule: 1024},
}}

// With a free bus a round lasts tens of microseconds, and whether any CPU work
// falls in it is up to the scheduler.
var shortRounds = roundsGroup{"short", 0, []roundsCase{
	{mode: dispatch.Adaptive, depth: 128, getRatio: 0.5},
	{mode: dispatch.Adaptive, depth: 128, zipf: 0.99, getRatio: 0.9},
	{mode: dispatch.Adaptive, depth: 128, zipf: 0.99, getRatio: 0.5},
	{mode: dispatch.Shared, depth: 1, zipf: 0.99, getRatio: 0.5},
	{mode: dispatch.Shared, depth: 32, zipf: 0.99, getRatio: 0.5},
	{mode: dispatch.Shared, depth: 128, zipf: 0.7, getRatio: 0.5},
	{mode: dispatch.Shared, depth: 128, zipf: 0.99, getRatio: 0.9},
	{mode: dispatch.Shared, depth: 128, zipf: 1.2, getRatio: 0},
	{mode: dispatch.Shared, depth: 128, getRatio: 0.5, granule: 1024},
	{mode: dispatch.Shared, depth: 128, getRatio: 0.5, keys: 100_000, memoryMiB: 4},
}}

func (c roundsCase) options() plan.Options {
	o := plan.Default()
	o.Workload.Keys, o.Workload.Zipf, o.Workload.GetRatio = cmp.Or(c.keys, 20_000), c.zipf, c.getRatio
	o.Dispatch, o.Depth, o.Granule, o.MemoryMiB = c.mode, c.depth, cmp.Or(c.granule, o.Granule), cmp.Or(c.memoryMiB, 64)
	if o.Rate = c.rate; c.rate > 0 {
		o.Connections = 128 // enough to keep the rate up through a pause
	}
	return o
}

func (c roundsCase) String() string {
	text := fmt.Sprintf("%s, depth %d, Zipf %g, %.4g%% sets", c.mode, c.depth, c.zipf, 100*(1-c.getRatio))
	if c.rate != 0 {
		text += fmt.Sprintf(", %s/s", chart.Compact(c.rate))
	}
	if c.granule != 0 {
		text += fmt.Sprintf(", granule %d", c.granule)
	}
	if c.memoryMiB != 0 {
		text += fmt.Sprintf(", %d keys in -m %d", c.keys, c.memoryMiB)
	}
	return text
}

// LongRounds drives servers, and compares their share of aborted
// rounds with two predictions: the conflict model given the pace that the
// server's counters show, and the whole plan given only the request rate.
func (f *Findings) LongRounds(ctx context.Context, s Server) error {
	return f.rounds(ctx, s, longRounds)
}

// ShortRounds is [Findings.LongRounds] with a free bus. It has so many more rounds
// that a third of the duration does.
func (f *Findings) ShortRounds(ctx context.Context, s Server) error {
	s.Duration = (s.Duration + 2) / 3
	return f.rounds(ctx, s, shortRounds)
}

func (f *Findings) rounds(ctx context.Context, s Server, g roundsGroup) error {
	table := report.Table{Header: []string{"workload", "rounds", "aborted", "predicted from counters", "from flags"}}
	var fromCounters, fromFlags trial.Series
	for _, c := range g.cases {
		fmt.Fprintf(s.Log, "%s rounds: %s\n", g.name, c)
		var sum observation
		starts := s.Starts
		if c.mode == dispatch.Adaptive && c.zipf > 0 && g.launchCost == 0 {
			starts *= 4 // where the hottest keys are at home decides much, and each start draws anew
		}
		for range starts {
			if err := s.observe(ctx, c, g.launchCost, &sum); err != nil {
				return err
			}
		}
		cells := []string{c.String(), fmt.Sprintf("%.0f", sum.rounds), "too few", "-", "-"}
		if c.mode != dispatch.Adaptive || sum.rounds >= fewestRounds {
			aborted, counted, planned := sum.aborted/sum.weight, sum.fromCounters/sum.weight, sum.fromFlags/sum.weight
			fromCounters = append(fromCounters, points(counted, aborted))
			cells[2], cells[3], cells[4] = fmt.Sprintf("%.1f%%", 100*aborted), fmt.Sprintf("%.1f%%", 100*counted), "unknown"
			if !math.IsNaN(planned) {
				fromFlags, cells[4] = append(fromFlags, points(planned, aborted)), fmt.Sprintf("%.1f%%", 100*planned)
			}
		}
		table.Rows = append(table.Rows, cells)
	}
	title := fmt.Sprintf("Aborts of %s rounds: the emulated device with a launch cost of %v", g.name, g.launchCost)
	f.sections = append(f.sections, report.Section{Title: title, Tables: []report.Table{table}})
	f.addErrors(g.name+" rounds", "aborts from counters in points", fromCounters, noLimit, roundsLimit)
	f.addErrors(g.name+" rounds", "aborts from flags in points", fromFlags, roundsLimit, noLimit)
	return nil
}

// observation sums over a workload's starts. The shares of rounds are weighted,
// and fromFlags is NaN where the plan says that it does not know.
type observation struct{ rounds, weight, aborted, fromCounters, fromFlags float64 }

// The histograms' counters: of batches by their calls, and of rounds by the CPU's writes.
var batchCounters, contestCounters = buckets("batches", 6), append(buckets("contests", 6), "contests_up_to_max")

// buckets names the counters of up to 1, 4, 16 and so on.
func buckets(histogram string, n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprintf("%s_up_to_%d", histogram, 1<<(2*i)))
	}
	return names
}

var roundCounters = slices.Concat(batchCounters, contestCounters, []string{
	"rounds", "rounds_aborted", "batches", "calls", "cpu_commits", "cpu_steals", "cpu_round_writes", "device_commits", "snapshot_reads",
})

func (s Server) observe(ctx context.Context, c roundsCase, launchCost time.Duration, sum *observation) error {
	o := c.options()
	o.Costs.Launch += launchCost
	o.RoundLength = time.Millisecond
	p, err := plan.Make(o)
	if err != nil {
		return err
	}
	return s.withFilled(ctx, p, []string{"--launch-cost", launchCost.String()}, func(server *launch.Server, load driver.Config) error {
		before, err := server.Counters(ctx, "hetm", roundCounters...)
		if err != nil {
			return err
		}
		result, err := driver.Run(ctx, load)
		if err := cmp.Or(err, result.Err()); err != nil {
			return err
		}
		n, err := server.Counters(ctx, "hetm", roundCounters...)
		if err != nil {
			return err
		}
		for name := range n {
			n[name] -= before[name]
		}
		if n["rounds"] == 0 && c.mode == dispatch.Adaptive {
			return nil // it found the device not worth using
		}
		if n["rounds"] == 0 {
			return fmt.Errorf("%s: the server ran no round in %v; it needs two cores, and perhaps a longer --duration", c, s.Duration)
		}
		o.Rate = result.RequestsPerSecond
		atRate, err := plan.Make(o)
		if err != nil {
			return err
		}
		rounds, pace := n["rounds"], counted(n, o)
		pace.Padded = min(1, (before["device_commits"]-before["snapshot_reads"])/float64(o.Workload.Keys))
		// Starts count alike, or one whose hash seed let adaptive run more rounds would dominate.
		weight := min(rounds, fewestRounds/2)
		sum.rounds, sum.weight = sum.rounds+rounds, sum.weight+weight
		sum.aborted += weight * n["rounds_aborted"] / rounds
		sum.fromCounters += weight * p.ConflictsGiven(pace).Aborted
		if sum.fromFlags += weight * atRate.Rounds.AbortShare; atRate.Rounds.AbortsUnknown {
			sum.fromFlags = math.NaN()
		}
		return nil
	})
}

// counted reads the pace of the two sides from counters. None counts conflicts.
func counted(n map[string]float64, o plan.Options) plan.Counted {
	rounds := n["rounds"]
	c := plan.Counted{
		Sizes: spreadOver(n, batchCounters, n["calls"], n["batches"]), Batches: n["batches"] / rounds,
		CPUWrites: spreadOver(n, contestCounters, n["cpu_round_writes"], rounds), Crossing: 1,
	}
	for i := range c.Sizes {
		c.Sizes[i].Ops *= c.Batches
	}
	if o.Dispatch == dispatch.Adaptive {
		c.Crossing = n["cpu_steals"] / max(1, n["cpu_commits"])
	}
	return c
}

// spreadOver turns a histogram into sizes, with their shares of a count. It is
// coarse, so it gives the shape, and the total says where in their buckets they lie.
func spreadOver(n map[string]float64, buckets []string, total, count float64) (sizes []model.RoundSize) {
	var middles float64
	for i, name := range buckets[1:] {
		for _, half := range []float64{math.Sqrt2, 2 * math.Sqrt2} {
			ops := math.Ldexp(half, 2*i)
			sizes, middles = append(sizes, model.RoundSize{Ops: ops, Share: n[name] / 2 / count}), middles+ops*n[name]/2
		}
	}
	ones := n[buckets[0]]
	for i := range sizes {
		sizes[i].Ops *= min((total-ones)/max(1, middles), 2)
	}
	return append(sizes, model.RoundSize{Ops: 1, Share: ones / count})
}

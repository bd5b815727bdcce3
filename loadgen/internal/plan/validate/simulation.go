package validate

import (
	"cmp"
	"context"
	"fmt"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/model/sim"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// The limits are the errors that the paper reports against hardware.
const (
	abortLimit      = 4.94
	throughputLimit = 8.12
	capacityLimit   = 2.12
)

// l1 is the paper's L1 data cache.
var l1 = model.Bins{Count: 64, Ways: 8}

// grid returns the paper's workloads. It gives no times, so these are round
// figures in nanoseconds; only their ratios matter.
func grid() (list []model.Threads) {
	const access, beginOrCommit = 10, 15
	for _, threads := range []int{1, 2, 3, 4} {
		for _, budget := range []int{2, 4, 6} {
			for _, accesses := range []int{2, 5, 10, 20} {
				for _, granules := range []float64{512, 2048, 8192, 32768} {
					for _, writeProb := range []float64{0.5, 1} {
						work := access * float64(accesses)
						list = append(list, model.Threads{
							Count: threads, Budget: budget, Accesses: accesses, Granules: granules, WriteProb: writeProb, Capacity: l1,
							Begin: beginOrCommit, Work: work, Commit: beginOrCommit, Serial: work + 2*beginOrCommit, TxShare: 1,
						})
					}
				}
			}
		}
	}
	return list
}

// Simulation compares the chain and the overflow model with simulations of so
// many transactions for each workload.
func (f *Findings) Simulation(ctx context.Context, transactions int) error {
	const suite = "simulation"
	var aborts, contended, throughput trial.Series
	var abortPairs []chart.Point
	for i, t := range grid() {
		predicted, err := t.Solve()
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		simulated := sim.Threads(t, transactions, uint64(i))
		aborts = append(aborts, points(predicted.AbortProb, simulated.AbortProb))
		if simulated.AbortProb > 0.1 {
			contended = append(contended, aborts[i])
		}
		throughput = append(throughput, percent(predicted.Throughput, simulated.Throughput))
		if t.Count > 1 {
			abortPairs = append(abortPairs, chart.Point{X: 100 * simulated.AbortProb, Y: 100 * predicted.AbortProb})
		}
	}
	overflows, overflowPlot := capacity(transactions)
	f.addErrors(suite, "abort probability in points", aborts, abortLimit, noLimit)
	f.addErrors(suite, fmt.Sprintf("the same, of the %d above 10%%", len(contended)), contended, noLimit, noLimit)
	f.addErrors(suite, "throughput in %", throughput, throughputLimit, noLimit)
	f.addErrors(suite, "capacity aborts in points", overflows, capacityLimit, noLimit)
	f.sections = append(f.sections, report.Section{
		Title:  "Against a simulation, not hardware",
		Notes:  []string{fmt.Sprintf("%d workloads of %d transactions.", len(aborts), transactions)},
		Charts: map[string]chart.Chart{"plan-aborts": abortPlot(abortPairs), "plan-capacity": overflowPlot},
	})
	return nil
}

func capacity(trials int) (errors trial.Series, plot chart.Line) {
	const most, stride = 500, 10
	plot = chart.Line{
		Title: "Overflow of 64 sets of 8 ways",
		X:     chart.Axis{Label: "lines accessed"}, Y: chart.Axis{Label: "transactions that overflow (%)"},
	}
	for i, writeProb := range []float64{1, 0.5, 0.1, 0.01} {
		simulated, predicted := sim.SurvivalCurve(l1, most, writeProb, trials, uint64(i)), l1.SurvivalCurve(most, writeProb)
		seen := chart.Series{Name: fmt.Sprintf("%g%% writes, simulated", 100*writeProb), Scattered: true}
		expected := chart.Series{Name: fmt.Sprintf("%g%%, predicted", 100*writeProb), Bare: true}
		for n := 50; n <= most; n += stride {
			errors = append(errors, points(predicted[n], simulated[n]))
			seen.Points = append(seen.Points, chart.Point{X: float64(n), Y: 100 * (1 - simulated[n])})
			expected.Points = append(expected.Points, chart.Point{X: float64(n), Y: 100 * (1 - predicted[n])})
		}
		plot.Series = append(plot.Series, seen, expected)
	}
	return errors, plot
}

func abortPlot(pairs []chart.Point) chart.Line {
	most := trial.Each(pairs, func(p chart.Point) float64 { return p.X }).Spread().Max
	return chart.Line{
		Title: "Abort probability on the paper's grid", X: chart.Axis{Label: "simulated: attempts aborted (%)"}, Y: chart.Axis{Label: "predicted"},
		Series: []chart.Series{
			{Name: "a workload of 2 to 4 threads", Points: pairs, Scattered: true},
			{Name: "no error", Points: []chart.Point{{}, {X: most, Y: most}}, Dashed: true, Bare: true},
		},
	}
}

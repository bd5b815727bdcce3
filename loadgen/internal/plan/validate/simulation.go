package validate

import (
	"cmp"
	"context"
	"fmt"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/model/sim"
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
func Simulation(ctx context.Context, transactions int) (Findings, error) {
	var aborts, contended, throughput, response spread
	var abortPairs, speedupPairs []pair
	for i, t := range grid() {
		predicted, err := t.Solve()
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return Findings{}, err
		}
		simulated := sim.Threads(t, transactions, uint64(i))
		aborts.addPoints(predicted.AbortProb, simulated.AbortProb)
		if simulated.AbortProb > 0.1 {
			contended.addPoints(predicted.AbortProb, simulated.AbortProb)
		}
		throughput.addPercent(predicted.Throughput, simulated.Throughput)
		response.addPercent(predicted.Response, simulated.Response)
		if t.Count > 1 {
			abortPairs = append(abortPairs, pair{100 * predicted.AbortProb, 100 * simulated.AbortProb})
			speedupPairs = append(speedupPairs, pair{predicted.Throughput * t.Serial, simulated.Throughput * t.Serial})
		}
	}
	exact, scaled, capacityPlot := capacity(transactions)
	return Findings{
		Title: fmt.Sprintf("Against a simulation, not hardware: %.0f workloads of %d transactions", aborts.count, transactions),
		Errors: []Error{
			{"abort probability, mean", aborts.mean(), points, abortLimit},
			{fmt.Sprintf("abort probability, mean of the %.0f above 10%%", contended.count), contended.mean(), points, 0},
			{"abort probability, worst", aborts.worst, points, 0},
			{"throughput, mean", throughput.mean(), percent, throughputLimit},
			{"throughput, worst", throughput.worst, percent, 0},
			{"response time, mean", response.mean(), percent, 0},
			{"capacity aborts, mean", exact.mean(), points, capacityLimit},
			{"capacity aborts, worst", exact.worst, points, 0},
			{"capacity aborts by the paper's approximation, mean", scaled.mean(), points, 0},
			{"capacity aborts by the paper's approximation, worst", scaled.worst, points, 0},
		},
		Plots: map[string]chart.Chart{
			"plan-aborts.svg":     scatter("Abort probability on the paper's grid", "attempts aborted (%)", abortPairs),
			"plan-throughput.svg": scatter("Throughput on the paper's grid", "throughput over one thread's", speedupPairs),
			"plan-capacity.svg":   capacityPlot,
		},
	}, nil
}

func capacity(trials int) (exact, scaled spread, plot chart.Line) {
	const most, stride = 500, 10
	plot = chart.Line{
		Title: "Overflow of 64 sets of 8 ways",
		X:     chart.Axis{Label: "lines accessed"}, Y: chart.Axis{Label: "transactions that overflow (%)"},
	}
	for i, writeProb := range []float64{1, 0.5, 0.1, 0.01} {
		simulated := sim.SurvivalCurve(l1, most, writeProb, trials, uint64(i))
		approximated := l1.ScaledSurvivalCurve(most, writeProb)
		seen := chart.Series{Name: fmt.Sprintf("%g%% writes, simulated", 100*writeProb), Scattered: true}
		expected := chart.Series{Name: fmt.Sprintf("%g%%, predicted", 100*writeProb), Bare: true}
		for n := 50; n <= most; n += stride {
			predicted := l1.Overflow(n, writeProb)
			exact.addPoints(1-predicted, simulated[n])
			scaled.addPoints(approximated[n], simulated[n])
			seen.Points = append(seen.Points, chart.Point{X: float64(n), Y: 100 * (1 - simulated[n])})
			expected.Points = append(expected.Points, chart.Point{X: float64(n), Y: 100 * predicted})
		}
		plot.Series = append(plot.Series, seen, expected)
	}
	return exact, scaled, plot
}

type pair struct{ predicted, simulated float64 }

func scatter(title, label string, pairs []pair) chart.Line {
	workloads, most := chart.Series{Name: "a workload of 2 to 4 threads", Scattered: true}, 0.0
	for _, p := range pairs {
		workloads.Points, most = append(workloads.Points, chart.Point{X: p.simulated, Y: p.predicted}), max(most, p.simulated)
	}
	exact := chart.Series{Name: "no error", Points: []chart.Point{{}, {X: most, Y: most}}, Dashed: true, Bare: true}
	return chart.Line{Title: title, Series: []chart.Series{workloads, exact}, X: chart.Axis{Label: "simulated: " + label}, Y: chart.Axis{Label: "predicted"}}
}

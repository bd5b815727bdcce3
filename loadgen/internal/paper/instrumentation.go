package paper

import (
	"fmt"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// instrumentation is the CPU's half of figure 2. A device's bitmaps cannot be turned off.
func instrumentation(s *session) error {
	s.describe("Figure 2: instrumentation cost",
		"Uninstrumented is a region without a device. Logged has one, which receives the logs on the other core and runs nothing.")
	plain, logged := s.plainRegion(""), s.sharedRegion(hetm.Options{LogSize: 16 << 20})
	type point struct {
		workload      string
		updates       int
		plain, logged *Trial
	}
	var points []point
	for _, w := range []struct {
		name string
		mix  func(int) mix
	}{{"W1", w1}, {"W2", w2}} {
		for _, updates := range []int{90, 70, 50, 30, 10} {
			name, m := fmt.Sprintf("%s-%d%% ", w.name, updates), w.mix(updates)
			points = append(points, point{
				w.name, updates,
				s.onRegion(name+"uninstrumented", plain, regionLoad{mix: m, sides: cpuSide, cores: 2}),
				s.onRegion(name+"logged", logged, regionLoad{mix: m, sides: cpuSide, cores: 2}),
			})
		}
	}
	cost := func(ratio float64) float64 { return 100 * (1 - ratio) }
	w2Cost := goal{name: "CPU instrumentation cost in %, W2, mean", paper: "about 5", target: trial.AtMost(5), possible: &trial.Target{Bound: -3}, precision: 3}
	w2Points := points[len(points)/2:]
	for _, p := range w2Points {
		w2Cost.trials = append(w2Cost.trials, p.plain, p.logged)
	}
	w2Cost.values = func() trial.Series {
		var kept []trial.Series
		for _, p := range w2Points {
			kept = append(kept, p.logged.rate().Over(p.plain.rate()))
		}
		return trial.GeometricMean(kept).Apply(cost)
	}
	if err := s.measure(w2Cost); err != nil {
		return err
	}

	l := chart.Line{Title: "CPU instrumentation", X: chart.Axis{Label: "update transactions, %"}, Y: chart.Axis{Label: "throughput ÷ uninstrumented"}}
	for _, p := range points {
		l.Add(p.workload, float64(p.updates), p.logged.rate().Over(p.plain.rate()).Median())
	}
	stated(&l, "W2", level(0.95, 10, 90)...)
	stated(&l, "W1's floor", level(0.8, 10, 90)...)
	s.plot("fig2-cpu", l)

	s.judge(w2Cost)
	s.figure("CPU instrumentation cost in %, W1-90%", points[0].logged.rate().Over(points[0].plain.rate()).Apply(cost), "below 20")
	return nil
}

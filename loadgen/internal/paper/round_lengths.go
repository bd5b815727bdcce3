package paper

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// roundPoint is one workload at one round length.
type roundPoint struct {
	length                        time.Duration
	optimised, basic, device, cpu *Trial
}

func (p roundPoint) millis() float64 { return p.length.Seconds() * 1000 }

// gain and ideal are relative to CPU-only, so that lengths which were measured
// apart can be compared.
func (p roundPoint) gain() trial.Series  { return p.optimised.rate().Over(p.cpu.rate()) }
func (p roundPoint) ideal() trial.Series { return sumOfRates(p.cpu, p.device).Over(p.cpu.rate()) }

const idealFloor = 0.77

// roundLengths is figures 3 and 4.
func roundLengths(s *session) error {
	s.describe("Figures 3 and 4: no contention",
		"Each side runs W1 on its own half of the region. Device-only includes its copy back, on its one core.",
		"A copy back that overlaps a batch counts as both executing and merging.")
	points := map[int][]roundPoint{}
	for _, length := range slices.Compact(slices.Sorted(slices.Values(s.opts.Rounds))) {
		plain := s.plainRegion("")
		optimised := s.sharedRegion(hetm.Options{RoundLength: length})
		basic := s.sharedRegion(hetm.Options{RoundLength: length, Basic: true})
		for _, updates := range []int{100, 10} {
			name, m := fmt.Sprintf("W1-%d%% %v ", updates, length), w1(updates)
			points[updates] = append(points[updates], roundPoint{
				length,
				s.onRegion(name+"SHeTM", optimised, regionLoad{mix: m, sides: bothSides}),
				s.onRegion(name+"basic", basic, regionLoad{mix: m, sides: bothSides}),
				s.onRegion(name+"device-only", optimised, regionLoad{mix: m, sides: deviceSide}),
				s.onRegion(name+"CPU-only", plain, regionLoad{mix: m, sides: cpuSide}),
			})
		}
		// Any length may turn out to be the peak, so each has to settle.
		p := points[100][len(points[100])-1]
		if err := s.measure(ratioGoal("", "", idealFloor, p.optimised, p.cpu, p.device)); err != nil {
			return err
		}
	}

	heavy := points[100]
	peak, ideal := best(heavy)
	s.judge(goal{
		name: fmt.Sprintf("W1-100%%, peak (at %v) ÷ ideal", peak.length), paper: "0.77", target: trial.AtLeast(idealFloor), possible: noBetterThanIdeal,
		values: func() trial.Series { return peak.gain().Over(ideal.ideal()) }, trials: []*Trial{peak.optimised, peak.cpu, ideal.device, ideal.cpu},
	})
	s.plotRounds(heavy, ideal)
	s.figure("W1-100%, peak ÷ CPU-only", peak.gain(), "about 1.55")
	s.figure(fmt.Sprintf("W1-100%%, SHeTM ÷ basic at %v", heavy[0].length), heavy[0].optimised.rate().Over(heavy[0].basic.rate()), "1.56 at 1ms")
	peak, ideal = best(points[10])
	s.figure("W1-10%, peak ÷ ideal", peak.gain().Over(ideal.ideal()), "close to 1")
	s.plotPhases(heavy)
	return nil
}

// best returns the points of SHeTM's peak and of the ideal, which takes the
// device at its own best round length.
func best(points []roundPoint) (peak, ideal roundPoint) {
	by := func(figure func(roundPoint) trial.Series) roundPoint {
		return slices.MaxFunc(points, func(a, b roundPoint) int { return cmp.Compare(figure(a).Median(), figure(b).Median()) })
	}
	return by(roundPoint.gain), by(roundPoint.ideal)
}

func (s *session) plotRounds(points []roundPoint, ideal roundPoint) {
	l := chart.Line{Title: "Throughput, W1 with 100% updates", X: chart.Axis{Label: "round length, ms (log scale)", Log: true}, Y: chart.Axis{Label: "÷ CPU-only"}}
	for _, p := range points {
		l.Add("SHeTM", p.millis(), p.gain().Median())
		l.Add("basic", p.millis(), p.basic.rate().Over(p.cpu.rate()).Median())
		l.Add("device-only", p.millis(), p.device.rate().Over(p.cpu.rate()).Median())
		l.Add("ideal", p.millis(), p.ideal().Median())
	}
	stated(&l, fmt.Sprintf("peak, %g of ideal", idealFloor), level(idealFloor*ideal.ideal().Median(), points[0].millis(), points[len(points)-1].millis())...)
	s.plot("fig3-updates100", l)
}

func (s *session) plotPhases(points []roundPoint) {
	bars := chart.Bars{Title: "The device's time, W1 with 100% updates", Unit: "% of the time"}
	table := report.Table{Header: []string{"trial", "executing", "validating", "merging"}}
	for _, p := range points {
		for _, t := range []*Trial{p.basic, p.optimised} {
			row := []string{t.Name}
			for i, share := range []trial.Series{t.each(Sample.executing), t.each(Sample.validating), t.each(Sample.merging)} {
				bars.Add(strings.TrimPrefix(t.Name, "W1-100% "), table.Header[i+1], 100*share.Median())
				row = append(row, percent(share))
			}
			table.Rows = append(table.Rows, row)
		}
	}
	s.plot("fig4-device", bars)
	s.tables = append(s.tables, table)
}

package paper

import (
	"fmt"
	"slices"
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
	peak, ideal := s.plotRounds(100, heavy, idealFloor)
	s.judge(goal{
		name: fmt.Sprintf("W1-100%%, peak (at %v) ÷ ideal", peak.length), paper: "0.77", target: trial.AtLeast(idealFloor), possible: noBetterThanIdeal,
		values: func() trial.Series { return peak.gain().Over(ideal.ideal()) }, trials: []*Trial{peak.optimised, peak.cpu, ideal.device, ideal.cpu},
	})
	s.figure("W1-100%, peak ÷ CPU-only", peak.gain(), "about 1.55")
	s.figure(fmt.Sprintf("W1-100%%, SHeTM ÷ basic at %v", heavy[0].length), heavy[0].optimised.rate().Over(heavy[0].basic.rate()), "1.56 at 1ms")
	peak, ideal = s.plotRounds(10, points[10], 1)
	s.figure("W1-10%, peak ÷ ideal", peak.gain().Over(ideal.ideal()), "close to 1")
	s.plotPhases(heavy)
	return nil
}

// plotRounds returns the points of SHeTM's peak and of the ideal, which takes the
// device at its own best round length.
func (s *session) plotRounds(updates int, points []roundPoint, paperPeak float64) (peak, ideal roundPoint) {
	l := chart.Line{
		Title: fmt.Sprintf("Throughput, W1 with %d%% updates", updates),
		X:     chart.Axis{Label: "round length, ms", Log: true}, Y: chart.Axis{Label: "÷ CPU-only"},
	}
	peak, ideal = points[0], points[0]
	for _, p := range points {
		cpu := p.cpu.rate()
		if p.gain().Median() > peak.gain().Median() {
			peak = p
		}
		if p.ideal().Median() > ideal.ideal().Median() {
			ideal = p
		}
		curve(&l, "SHeTM", p.millis(), p.gain())
		curve(&l, "basic", p.millis(), p.basic.rate().Over(cpu))
		curve(&l, "device-only", p.millis(), p.device.rate().Over(cpu))
		curve(&l, "ideal", p.millis(), p.ideal())
	}
	stated(&l, fmt.Sprintf("peak, %g of ideal", paperPeak), level(paperPeak*ideal.ideal().Median(), points[0].millis(), points[len(points)-1].millis())...)
	s.plot(fmt.Sprintf("fig3-updates%d", updates), l)
	return peak, ideal
}

func (s *session) plotPhases(points []roundPoint) {
	y := chart.Axis{Label: "% of the time"}
	device := chart.Bars{Title: "The device's time, W1 with 100% updates", Y: y}
	cpu := chart.Bars{Title: "The CPU's time, W1 with 100% updates", Y: y}
	table := report.Table{Header: []string{"trial", "device executing", "validating", "merging", "CPU blocked"}}
	for _, p := range points {
		device.Groups = append(device.Groups, fmt.Sprint(p.length, " basic"), fmt.Sprint(p.length, " SHeTM"))
		for _, t := range []*Trial{p.basic, p.optimised} {
			executing, validating, merging, blocked := t.each(Sample.executing), t.each(Sample.validating), t.each(Sample.merging), t.each(Sample.blocked)
			bar(&device, "executing", 100*executing.Median())
			bar(&device, "validating", 100*validating.Median())
			bar(&device, "merging", 100*merging.Median())
			bar(&cpu, "running", 100-100*blocked.Median())
			bar(&cpu, "blocked", 100*blocked.Median())
			table.Rows = append(table.Rows, []string{t.Name, percent(executing), percent(validating), percent(merging), percent(blocked)})
		}
	}
	cpu.Groups = device.Groups
	s.plot("fig4-device", device)
	s.plot("fig4-cpu", cpu)
	s.tables = append(s.tables, table)
}

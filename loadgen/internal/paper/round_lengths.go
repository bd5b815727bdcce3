package paper

import (
	"fmt"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
)

// roundPoint is one workload at one round length.
type roundPoint struct {
	length                        time.Duration
	optimised, basic, device, cpu *Trial
}

func (p roundPoint) millis() float64 { return p.length.Seconds() * 1000 }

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
		if err := s.measure(); err != nil {
			return err
		}
	}

	heavy := points[100]
	peak, ideal := s.plotRounds(100, heavy, 0.77)
	s.figure("W1-100%, peak ÷ ideal", peak.over(ideal), "0.77", atLeast(0.77))
	s.figure("W1-100%, peak ÷ CPU-only", peak, "about 1.55", nil)
	s.figure(fmt.Sprintf("W1-100%%, SHeTM ÷ basic at %v", heavy[0].length), heavy[0].optimised.rate().over(heavy[0].basic.rate()), "1.56 at 1ms", nil)
	peak, ideal = s.plotRounds(10, points[10], 1)
	s.figure("W1-10%, peak ÷ ideal", peak.over(ideal), "close to 1", nil)
	s.plotPhases(heavy)
	return nil
}

// plotRounds returns SHeTM's peak and the ideal, both relative to CPU-only. The
// ideal takes the device at its own best round length, whichever that is.
func (s *session) plotRounds(updates int, points []roundPoint, paperPeak float64) (peak, ideal reps) {
	l := chart.Line{
		Title: fmt.Sprintf("Throughput, W1 with %d%% updates", updates),
		X:     chart.Axis{Label: "round length, ms", Log: true}, Y: chart.Axis{Label: "÷ CPU-only"},
	}
	var together, ideals []reps
	for _, p := range points {
		cpu := p.cpu.rate()
		together = append(together, p.optimised.rate().over(cpu))
		ideals = append(ideals, cpu.plus(p.device.rate()).over(cpu))
		curve(&l, "SHeTM", p.millis(), p.optimised.rate().over(cpu))
		curve(&l, "basic", p.millis(), p.basic.rate().over(cpu))
		curve(&l, "device-only", p.millis(), p.device.rate().over(cpu))
		curve(&l, "ideal", p.millis(), ideals[len(ideals)-1])
	}
	peak, ideal = highest(together), highest(ideals)
	stated(&l, fmt.Sprintf("peak, %g of ideal", paperPeak), level(paperPeak*ideal.median(), points[0].millis(), points[len(points)-1].millis())...)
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
			bar(&device, "executing", 100*executing.median())
			bar(&device, "validating", 100*validating.median())
			bar(&device, "merging", 100*merging.median())
			bar(&cpu, "running", 100-100*blocked.median())
			bar(&cpu, "blocked", 100*blocked.median())
			table.Rows = append(table.Rows, []string{t.Name, percent(executing), percent(validating), percent(merging), percent(blocked)})
		}
	}
	cpu.Groups = device.Groups
	s.plot("fig4-device", device)
	s.plot("fig4-cpu", cpu)
	s.tables = append(s.tables, table)
}

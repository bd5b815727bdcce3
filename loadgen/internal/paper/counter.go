package paper

import (
	"fmt"
	"runtime"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
)

// sharedCounter has every transaction add to one word, with and without reductions.
func sharedCounter(s *session) error {
	s.describe("A shared counter",
		"Each transaction adds 1 to one word and reads 40 others. The commit rate is the share of the device's attempts that commit.",
		fmt.Sprintf("At most %d kernel threads run at once here; more take turns, and conflict less than they would on cores of their own.", runtime.NumCPU()))
	type point struct {
		guest           devices.Guest
		threads         int
		plain, reducing *Trial
	}
	pair := func(name string, device deviceMaker, l regionLoad) (p point) {
		r := s.sharedRegion(hetm.Options{})
		r.size, r.device = s.opts.scaled(16, 1), device
		l.mix = mix{reads: 40, counter: byReadAndWrite}
		p.plain = s.onRegion(name+", read and write", r, l)
		l.counter = byReduction
		p.reducing = s.onRegion(name+", reduction", r, l)
		return p
	}
	var points []point
	if s.opts.Device == OpenCL {
		points = append(points, pair("device-only", s.device(), regionLoad{sides: deviceSide}))
	} else {
		for _, guest := range []devices.Guest{devices.PRSTM, devices.Redux} {
			for _, threads := range []int{1, 2, 4, 8} {
				l := regionLoad{sides: deviceSide, cores: min(threads, runtime.NumCPU())}
				p := pair(fmt.Sprintf("%s × %d", guest, threads), s.deviceWith(guest, threads), l)
				p.guest, p.threads = guest, threads
				points = append(points, p)
			}
		}
	}
	both := pair("both sides", s.device(), regionLoad{sides: bothSides})
	if err := s.measure(); err != nil {
		return err
	}

	if s.opts.Device == Emulated {
		l := chart.Line{Title: "Commit rate on a shared counter", X: chart.Axis{Label: "kernel threads"}, Y: chart.Axis{Label: "% of attempts"}}
		for _, p := range points {
			l.Add(string(p.guest), float64(p.threads), 100*p.plain.each(Sample.commitRate).Median())
			l.Add(string(p.guest)+", reduction", float64(p.threads), 100*p.reducing.each(Sample.commitRate).Median())
		}
		stated(&l, "reduction", chart.Point{X: 8, Y: 70})
		stated(&l, "none, at most", chart.Point{X: 8, Y: 20})
		s.plot("counter-commit-rate", l)
	}
	last := points[len(points)-1]
	s.figure("commit rate, "+last.reducing.Name, last.reducing.each(Sample.commitRate), "near 0.7")
	s.figure("commit rate, "+last.plain.Name, last.plain.each(Sample.commitRate), "below 0.2")
	s.figure("their throughput, reduction ÷ read and write", last.reducing.rate().Over(last.plain.rate()), "")
	s.figure("both sides' throughput, reduction ÷ read and write", both.reducing.rate().Over(both.plain.rate()), "")
	return nil
}

package paper

import (
	"fmt"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
)

// contention is figure 5.
func contention(s *session) error {
	round := s.opts.ConflictRound
	s.describe("Figure 5: conflicts between the sides",
		fmt.Sprintf("W1 with 100%% updates, in rounds of %v. In a share of the rounds the CPU writes, once, a word that the device has updated.", round),
		"With one partition a conflict discards the round, as in the paper. In the partitioned trials each transaction stays within one of 64 partitions.")
	early := s.sharedRegion(hetm.Options{RoundLength: round})
	late := s.sharedRegion(hetm.Options{RoundLength: round, NoEarlyValidation: true})
	partitioned := s.sharedRegion(hetm.Options{RoundLength: round, Partitions: zones})
	plain := s.plainRegion("")
	spread, confined := w1(100), w1(100)
	confined.confined = true

	type point struct{ early, late, partitioned, cpu, cpuConfined *Trial }
	// At 100% a run has five rounds, to include the one that the region arranges
	// for a device that has lost four.
	shares := []conflicts{{0, 1}, {1, 5}, {1, 2}, {4, 5}, {5, 5}}
	points := map[int]point{}
	for _, c := range shares {
		share := 100 * c.doomed / c.of
		name := fmt.Sprintf("%d%% conflicts, ", share)
		points[share] = point{
			late:        s.onRegion(name+"no early validation", late, regionLoad{mix: spread, sides: bothSides, conflicts: c}),
			early:       s.onRegion(name+"early validation", early, regionLoad{mix: spread, sides: bothSides, conflicts: c}),
			cpu:         s.onRegion(name+"CPU-only", plain, regionLoad{mix: spread, sides: cpuSide}),
			partitioned: s.onRegion(name+"partitioned", partitioned, regionLoad{mix: confined, sides: bothSides, conflicts: c}),
			cpuConfined: s.onRegion(name+"CPU-only, partitioned", plain, regionLoad{mix: confined, sides: cpuSide}),
		}
	}
	device := s.onRegion("device-only", early, regionLoad{mix: spread, sides: deviceSide})
	half, all := points[50], points[100]
	everyRound := ratioGoal("a conflict in every round ÷ CPU-only", "about 0.8", 0.95, all.early, all.cpu)
	if err := s.measure(everyRound); err != nil {
		return err
	}

	l := chart.Line{Title: "Sensitivity to conflicts", X: chart.Axis{Label: "rounds with a conflict, %"}, Y: chart.Axis{Label: "throughput ÷ CPU-only"}}
	for _, c := range shares {
		share := 100 * c.doomed / c.of
		p, x := points[share], float64(share)
		l.Add("early validation", x, p.early.rate().Over(p.cpu.rate()).Median())
		l.Add("no early validation", x, p.late.rate().Over(p.cpu.rate()).Median())
		l.Add("partitioned", x, p.partitioned.rate().Over(p.cpuConfined.rate()).Median())
		l.Add("device-only", x, device.rate().Over(points[100].cpu.rate()).Median())
	}
	stated(&l, "SHeTM", chart.Point{X: 50, Y: 1.3}, chart.Point{X: 100, Y: 0.8})
	s.plot("fig5", l)

	s.figure("a conflict in half the rounds ÷ CPU-only", half.early.rate().Over(half.cpu.rate()), "1.3")
	s.judge(everyRound)
	s.figure("the same, no early validation", all.late.rate().Over(all.cpu.rate()), "about 0.8")
	s.figure("the same, partitioned", all.partitioned.rate().Over(all.cpuConfined.rate()), "")
	return nil
}

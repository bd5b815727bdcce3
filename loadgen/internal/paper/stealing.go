package paper

import (
	"fmt"
	"math"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// cacheTrial is a run beside the CPU-only run that is given the same arrivals.
type cacheTrial struct{ own, cpu *Trial }

func (c cacheTrial) gain() trial.Series { return c.own.rate().Over(c.cpu.rate()) }

func (c cacheTrial) gainGoal(name, paper string, floor float64) goal {
	return ratioGoal(name, paper, floor, c.own, c.cpu)
}

// cacheTrials is one kind of traffic under each way of sharing it.
type cacheTrials struct {
	// halves is each side alone, on its own part of the trial without conflicts.
	halves, apart, mixed cacheTrial
	stealing             map[int]cacheTrial
	// fed is the mixed trial's baseline, with the second core left to the submitters.
	fed *Trial
}

var stealShares = []int{20, 80, 100}

func (c cacheTrials) ideal() trial.Series { return sumOfRates(c.halves.cpu, c.halves.own) }

func (s *session) cacheTrials(title string, traffic cacheTraffic) cacheTrials {
	plain, affinity, adaptive := s.plainCache(traffic, ""), s.sharedCache(traffic, dispatch.Affinity), s.sharedCache(traffic, dispatch.Adaptive)
	s.describe(title,
		fmt.Sprintf("%s; %d submitters of %d operations at a time.", affinity.spec, s.opts.Submitters, s.opts.Batch),
		"Steal N% moves N% of the device's arrivals to the CPU's queue; \"stolen\" is the share of its commits that the device then took from there.")
	pair := func(name string, r *cacheRig, a arrivals) cacheTrial {
		return cacheTrial{s.onCache(name, r, 2, a), s.onCache(name+", CPU-only", plain, 1, a)}
	}
	c := cacheTrials{stealing: map[int]cacheTrial{}, apart: pair("no conflicts", affinity, eachItsOwn)}
	c.halves = cacheTrial{s.onCache("device-only", affinity, 1, halfOf(dispatch.Device)), s.onCache("CPU-only", plain, 1, halfOf(dispatch.CPU))}
	for _, share := range stealShares {
		c.stealing[share] = pair(fmt.Sprintf("steal %d%%", share), adaptive, starved(share))
	}
	c.mixed = pair("mixed batches", adaptive, allFrom(dispatch.Anywhere))
	c.fed = s.onCache("mixed batches, CPU-only on two cores", plain, 2, allFrom(dispatch.Anywhere))
	return c
}

// plotCache draws the trials beside the paper's lowest and highest gain for each.
// Its ideal is 1.9, and its first two workloads are within a fifth of that.
func (s *session) plotCache(c cacheTrials) {
	bars := chart.Bars{Title: "Cache throughput", Unit: "÷ CPU-only", Par: "CPU-only"}
	for _, t := range []struct {
		cacheTrial
		from, to float64
	}{
		{c.halves, 0.9, 0.9}, {c.apart, 1.52, 1.8}, {c.stealing[20], 1.52, 1.8}, {c.stealing[80], 1.2, 1.4}, {c.stealing[100], 1, 1.3},
		{c.mixed, math.NaN(), math.NaN()},
	} {
		bars.Add(t.own.Name, "measured", t.gain().Median())
		bars.Add(t.own.Name, "paper, lowest", t.from)
		bars.Add(t.own.Name, "paper, highest", t.to)
	}
	s.plot("fig6-throughput", bars)
}

// stealing is figure 6.
func stealing(s *session) error {
	c := s.cacheTrials("Figure 6: the cache", paperTraffic)
	goals := []goal{
		ratioGoal("cache, no conflicts ÷ ideal", "above 0.8", 0.9, c.apart.own, c.halves.cpu, c.halves.own),
		c.stealing[80].gainGoal("cache, 80% stealing ÷ CPU-only", "1.2 to 1.4", 1.5),
		c.stealing[100].gainGoal("cache, 100% stealing ÷ CPU-only", "1.0 to 1.3", 1.5),
	}
	goals[0].possible = noBetterThanIdeal
	if err := s.measure(goals...); err != nil {
		return err
	}
	s.plotCache(c)
	s.judge(goals...)
	s.figure("cache, ideal ÷ CPU-only", c.ideal().Over(c.halves.cpu.rate()), "about 1.9")
	s.figure("cache, 20% stealing ÷ ideal", c.stealing[20].own.rate().Over(c.ideal()), "above 0.8")
	s.figure("cache, mixed batches ÷ CPU-only", c.mixed.gain(), "")
	s.figure("cache, CPU-only on two cores ÷ on one", c.fed.rate().Over(c.mixed.cpu.rate()), "")
	return nil
}

// skew is figure 6 under traffic that the paper avoids.
func skew(s *session) error {
	c := s.cacheTrials("The cache at Zipf 0.99 with 10% writes", skewedTraffic)
	mixed := c.mixed.gainGoal("skewed cache, mixed batches ÷ CPU-only", "", 1.1)
	// The gain that owes nothing to the device is always shown beside it.
	mixed.trials = append(mixed.trials, c.fed)
	if err := s.measure(mixed); err != nil {
		return err
	}
	s.judge(mixed)
	s.figure("skewed cache, CPU-only on two cores ÷ on one", c.fed.rate().Over(c.mixed.cpu.rate()), "")
	s.figure("skewed cache, no conflicts ÷ CPU-only", c.apart.gain(), "")
	s.figure("skewed cache, 100% stealing ÷ CPU-only", c.stealing[100].gain(), "")
	return nil
}

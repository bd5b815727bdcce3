package paper

import (
	"fmt"
	"math"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
)

// cacheTrials is one kind of traffic under each way of sharing it.
type cacheTrials struct {
	cpu, device, apart, mixed *Trial
	stealing                  map[int]*Trial
}

var stealShares = []int{20, 80, 100}

func (c cacheTrials) gain(t *Trial) reps { return t.rate().over(c.cpu.rate()) }
func (c cacheTrials) ideal() reps        { return c.cpu.rate().plus(c.device.rate()) }

func (s *session) measureCache(title string, traffic cacheTraffic) (cacheTrials, error) {
	affinity, adaptive := s.sharedCache(traffic, dispatch.Affinity), s.sharedCache(traffic, dispatch.Adaptive)
	s.describe(title,
		fmt.Sprintf("%s; %d submitters of %d operations at a time.", affinity.spec, s.opts.Submitters, s.opts.Batch),
		"Steal N% moves N% of the device's arrivals to the CPU's queue; \"stolen\" is the share of its commits that the device then took from there.")
	c := cacheTrials{
		cpu:      s.onCache("CPU-only", s.plainCache(traffic, ""), 1, allFrom(dispatch.CPU)),
		apart:    s.onCache("no conflicts", affinity, 2, eachItsOwn),
		device:   s.onCache("device-only", affinity, 1, allFrom(dispatch.Device)),
		stealing: map[int]*Trial{},
	}
	for _, share := range stealShares {
		c.stealing[share] = s.onCache(fmt.Sprintf("steal %d%%", share), adaptive, 2, starved(share))
	}
	c.mixed = s.onCache("mixed batches", adaptive, 2, allFrom(dispatch.Anywhere))
	return c, s.measure()
}

// plotCache draws the trials, beside the paper's lowest and highest gain for each, if any.
func (s *session) plotCache(c cacheTrials, paper map[*Trial][2]float64) {
	gains := chart.Bars{Title: "Cache throughput", Y: chart.Axis{Label: "÷ CPU-only"}}
	shares := chart.Bars{Title: "The device's part", Y: chart.Axis{Label: "%"}}
	trials := []*Trial{c.device, c.apart}
	for _, share := range stealShares {
		trials = append(trials, c.stealing[share])
	}
	for _, t := range append(trials, c.mixed) {
		gains.Groups = append(gains.Groups, t.Name)
		bar(&gains, "measured", c.gain(t).median())
		if paper != nil {
			span, ok := paper[t]
			if !ok {
				span = [2]float64{math.NaN(), math.NaN()}
			}
			bar(&gains, "paper, from", span[0])
			bar(&gains, "paper, to", span[1])
		}
		bar(&shares, "commits on the device", 100*t.each(Sample.deviceShare).median())
		bar(&shares, "of those, stolen", 100*t.each(Sample.stealShare).median())
		bar(&shares, "rounds aborted", 100*t.each(Sample.abortedShare).median())
	}
	shares.Groups = gains.Groups
	s.plot(s.Name+"-throughput", gains)
	s.plot(s.Name+"-shares", shares)
}

// stealing is figure 6.
func stealing(s *session) error {
	c, err := s.measureCache("Figure 6: the cache", paperTraffic)
	if err != nil {
		return err
	}
	// The paper's ideal is 1.9, and its first two workloads are within a fifth of that.
	s.plotCache(c, map[*Trial][2]float64{
		c.device: {0.9, 0.9}, c.apart: {1.52, 1.8}, c.stealing[20]: {1.52, 1.8}, c.stealing[80]: {1.2, 1.4}, c.stealing[100]: {1, 1.3},
	})
	s.figure("cache, ideal ÷ CPU-only", c.ideal().over(c.cpu.rate()), "about 1.9", nil)
	s.figure("cache, no conflicts ÷ ideal", c.apart.rate().over(c.ideal()), "above 0.8", atLeast(0.9))
	s.figure("cache, 20% stealing ÷ ideal", c.stealing[20].rate().over(c.ideal()), "above 0.8", nil)
	s.figure("cache, 80% stealing ÷ CPU-only", c.gain(c.stealing[80]), "1.2 to 1.4", atLeast(1.5))
	s.figure("cache, 100% stealing ÷ CPU-only", c.gain(c.stealing[100]), "1.0 to 1.3", atLeast(1.5))
	s.figure("cache, mixed batches ÷ CPU-only", c.gain(c.mixed), "", nil)
	return nil
}

// skew is figure 6 under traffic that the paper avoids.
func skew(s *session) error {
	c, err := s.measureCache("The cache at Zipf 0.99 with 10% writes", skewedTraffic)
	if err != nil {
		return err
	}
	s.plotCache(c, nil)
	s.figure("skewed cache, mixed batches ÷ CPU-only", c.gain(c.mixed), "", atLeast(1))
	s.figure("skewed cache, no conflicts ÷ CPU-only", c.gain(c.apart), "", nil)
	s.figure("skewed cache, 100% stealing ÷ CPU-only", c.gain(c.stealing[100]), "", nil)
	return nil
}

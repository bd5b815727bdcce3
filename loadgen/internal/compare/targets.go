package compare

import (
	"fmt"
	"math"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Verdict holds a measured figure against its target.
type Verdict struct {
	Workload string       `json:"workload"`
	Figure   string       `json:"figure"`
	Measured float64      `json:"measured"`
	Range    trial.Spread `json:"range"`
	trial.Judgement
}

func verdict(workload, figure string, measured trial.Series, target trial.Target) Verdict {
	return Verdict{workload, figure, measured.Median(), measured.Spread(), target.Judge(measured)}
}

func exactVerdict(workload, figure string, measured float64, target trial.Target) Verdict {
	return Verdict{workload, figure, measured, trial.Exact(measured), target.JudgeExact(measured)}
}

// goal is a target on hetmcached's figure, divided by another server's if over is set.
type goal struct {
	metric metric
	over   Server
	target trial.Target
	// portable, if set, is the floor without io_uring.
	portable float64
}

func (m metric) atLeast(bound float64, over Server) goal {
	return goal{metric: m, over: over, target: trial.AtLeast(bound)}
}

func (m metric) atMost(bound float64, over Server) goal {
	return goal{metric: m, over: over, target: trial.AtMost(bound)}
}

func (g goal) portably(floor float64) goal {
	g.portable = floor
	return g
}

var (
	// lessCPU is 0.7 of the CPU time that the first release takes for a key.
	lessCPU     = perCPU.atLeast(1.43, Baseline)
	noSlower    = throughput.atLeast(1, Baseline)
	deviceWorks = deviceShare.atLeast(0.2, "")
)

// judge gives a verdict on each target whose figures were all measured.
func (r *Results) judge() []Verdict {
	verdicts := []Verdict{}
	for _, row := range r.Speed {
		for _, g := range row.workload.allGoals() {
			verdicts = append(verdicts, r.judgeGoal(row, g, Hetmcached)...)
			if g.portable > 0 {
				verdicts = append(verdicts, r.judgeGoal(row, g, Portable)...)
			}
		}
	}
	for _, row := range slices.Concat(r.Memory, r.Stalls) {
		verdicts = append(verdicts, r.judgeCheck(row)...)
	}
	return append(verdicts, r.judgeTraces()...)
}

func (r *Results) judgeGoal(row SpeedResult, g goal, name Server) []Verdict {
	own, other := row.samples[name], row.samples[g.over]
	pinned, figure := len(r.ServerCPUs) == 1, g.metric.name
	if g.portable > 0 && (name == Portable || r.IO[name] == "portable") {
		g.target.Bound, figure = g.portable, "portable: "+figure
	}
	switch {
	case len(own) == 0:
	case g.over == "":
		// The device is given work only where it has a CPU to run on.
		if !pinned && r.Options.Device != "none" {
			return []Verdict{verdict(row.Name, figure, trial.Each(own, g.metric.of), g.target)}
		}
	case len(other) > 0 && (pinned || g.over == NoDevice):
		// The floors against other programs assume a CPU each for server and client.
		return []Verdict{verdict(row.Name, fmt.Sprintf("%s ÷ %s", figure, g.over), g.metric.ratio(own, other), g.target)}
	}
	return nil
}

func (r *Results) judgeCheck(row CheckResult) (verdicts []Verdict) {
	add := func(figure string, measured float64, target trial.Target) {
		verdicts = append(verdicts, exactVerdict(row.Name, figure, measured, target))
	}
	if own, measured := row.Values[Hetmcached]; measured {
		figure := string(row.Unit)
		switch other := row.Values[Memcached]; {
		case row.Name == shiftName:
			if i := slices.IndexFunc(r.Memory, func(c CheckResult) bool { return c.Name == largeName }); i >= 0 {
				add(figure+" ÷ a fresh cache", trial.Quotient(own, r.Memory[i].Values[Hetmcached]), row.target)
			}
		case row.Unit == Items || row.Unit == MissRatio:
			if other > 0 {
				add(figure+" ÷ memcached", own/other, row.target)
			}
		case row.Unit != PeakMiB:
			add(figure, own, row.target)
		}
	}
	for _, name := range allServers {
		own, without := row.Values[name], row.Values[NoDevice]
		if row.Unit == MissRatio && name.isCurrent() && name != NoDevice && own > 0 && without > 0 {
			add(fmt.Sprintf("miss ratio of %s, %% away from %s", name, NoDevice), 100*math.Abs(own/without-1), trial.AtMost(3))
		}
		// Holding more items must not be bought with memory outside -m. With a
		// device that sleeps, only a server without one shows that.
		if peak, measured := row.Peaks[name]; measured && (row.Unit == PeakMiB && name.isCurrent() || row.Unit == Items && name == NoDevice) {
			add(fmt.Sprintf("peak RSS of %s, MiB", name), peak, r.rssBound(name, row.MemoryMiB))
		}
	}
	return verdicts
}

func (r *Results) rssBound(name Server, memoryMiB int) trial.Target {
	replicas := 2.0
	if name == NoDevice || r.Options.Device == "none" {
		replicas = 1
	}
	return trial.AtMost(1.1*float64(memoryMiB)*replicas + 36)
}

func (r *Results) judgeTraces() []Verdict {
	var ratios []trial.Series
	for _, row := range r.Memory {
		if own, other := row.Values[Hetmcached], row.Values[Memcached]; row.isTrace && own > 0 && other > 0 {
			ratios = append(ratios, trial.Series{own / other})
		}
	}
	if len(ratios) < 2 {
		return nil
	}
	return []Verdict{exactVerdict("traces", "miss ratio ÷ memcached, geometric mean", trial.GeometricMean(ratios).Median(), trial.AtMost(0.93))}
}

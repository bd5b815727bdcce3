package paper

import (
	"runtime"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// goal is a figure with a target. Its trials are repeated until it settles.
type goal struct {
	name, paper string
	target      trial.Target
	// possible, if set, is what no sound measurement can pass: an ideal, say.
	possible *trial.Target
	// precision is the width of a settled range. The default suits a ratio.
	precision float64
	values    func() trial.Series
	trials    []*Trial
}

// noBetterThanIdeal allows for the noise that a settled figure has left.
var noBetterThanIdeal = &trial.Target{Bound: 1.03, AtMost: true}

// ratioGoal is a floor on one trial's throughput over the sum of others'.
func ratioGoal(name, paper string, floor float64, judged *Trial, baselines ...*Trial) goal {
	return goal{name: name, paper: paper, target: trial.AtLeast(floor), trials: append(baselines, judged), values: func() trial.Series {
		return judged.rate().Over(sumOfRates(baselines...))
	}}
}

func sumOfRates(trials ...*Trial) trial.Series {
	sum := trials[0].rate()
	for _, t := range trials[1:] {
		sum = sum.Plus(t.rate())
	}
	return sum
}

const (
	// With fewer runs than leastToJudge, a range says too little about its median.
	leastToJudge   = 5
	leastToSettle  = 10
	ratioPrecision = 0.05
)

func (g goal) settled() bool {
	values, precision := g.values(), g.precision
	if precision == 0 {
		precision = ratioPrecision * g.target.Bound
	}
	s := values.Spread()
	return len(values) >= leastToSettle && s.High-s.Low <= precision && g.target.Judge(s) != trial.Inconclusive
}

// doubt says why the figure cannot be trusted, if it cannot.
func (g goal) doubt(values trial.Series) string {
	// A median shrugs off a few disturbed runs.
	lackedCores := func(t *Trial) bool { return 4*t.starved() > len(t.Samples) || t.cores > runtime.NumCPU() }
	switch s := values.Spread(); {
	case slices.ContainsFunc(g.trials, lackedCores):
		return "runs lacked their cores"
	case len(values) < leastToJudge:
		return "too few runs"
	case g.possible != nil && !g.possible.Allows(s.Median):
		return "better than is possible"
	case g.target.Judge(s) == trial.Inconclusive:
		return "the range spans the target"
	}
	return ""
}

// judge records the goals' figures with their verdicts.
func (e *Experiment) judge(goals ...goal) {
	for _, g := range goals {
		values := g.values()
		if len(values) == 0 {
			continue
		}
		t := &Target{Target: g.target, Verdict: trial.Inconclusive, Doubt: g.doubt(values)}
		if t.Doubt == "" {
			t.Verdict = g.target.Judge(values.Spread())
		}
		t.Met = t.Verdict == trial.Met
		e.figure(g.name, values, g.paper)
		e.Figures[len(e.Figures)-1].Target = t
	}
}

// trialsOf keeps the trials that one of the goals needs.
func trialsOf(goals []goal, trials []*Trial) []*Trial {
	return slices.DeleteFunc(slices.Clone(trials), func(t *Trial) bool {
		return !slices.ContainsFunc(goals, func(g goal) bool { return slices.Contains(g.trials, t) })
	})
}

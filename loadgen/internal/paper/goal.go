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
	leastToSettle  = 10
	ratioPrecision = 0.05
)

func (g goal) settled() bool {
	values, precision := g.values(), g.precision
	if precision == 0 {
		precision = ratioPrecision * g.target.Bound
	}
	s := values.Spread()
	return len(values) >= leastToSettle && s.High-s.Low <= precision && g.target.Judge(values).Verdict != trial.Inconclusive
}

// judgement is withheld from a figure that cannot be trusted.
func (g goal) judgement(values trial.Series) trial.Judgement {
	// A median shrugs off a few disturbed runs.
	lackedCores := func(t *Trial) bool { return 4*t.starved() > len(t.Samples) || t.cores > runtime.NumCPU() }
	switch {
	case slices.ContainsFunc(g.trials, lackedCores):
		return g.target.Doubted("runs lacked their cores")
	case g.possible != nil && !g.possible.Allows(values.Median()):
		return g.target.Doubted("better than is possible")
	}
	return g.target.Judge(values)
}

// judge records the goals' figures with their verdicts.
func (e *Experiment) judge(goals ...goal) {
	for _, g := range goals {
		if values := g.values(); len(values) > 0 {
			e.figure(g.name, values, g.paper)
			e.Figures[len(e.Figures)-1].Target = new(g.judgement(values))
		}
	}
}

// trialsOf keeps the trials that one of the goals needs.
func trialsOf(goals []goal, trials []*Trial) []*Trial {
	return slices.DeleteFunc(slices.Clone(trials), func(t *Trial) bool {
		return !slices.ContainsFunc(goals, func(g goal) bool { return slices.Contains(g.trials, t) })
	})
}

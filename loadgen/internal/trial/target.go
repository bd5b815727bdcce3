package trial

import "fmt"

// Target is a floor on a figure, or a ceiling.
type Target struct {
	Bound  float64 `json:"bound"`
	AtMost bool    `json:"at_most"`
}

// AtLeast returns a floor.
func AtLeast(bound float64) Target { return Target{Bound: bound} }

// AtMost returns a ceiling.
func AtMost(bound float64) Target { return Target{bound, true} }

// Allows reports whether a value meets the target.
func (t Target) Allows(value float64) bool {
	if t.AtMost {
		return value <= t.Bound
	}
	return value >= t.Bound
}

func (t Target) String() string {
	if t.AtMost {
		return fmt.Sprintf("≤ %.5g", t.Bound)
	}
	return fmt.Sprintf("≥ %.5g", t.Bound)
}

// Verdict says how a figure stands to its target.
type Verdict string

// A figure is Inconclusive when there is a doubt about it.
const (
	Met          Verdict = "met"
	Missed       Verdict = "MISSED"
	Inconclusive Verdict = "inconclusive"
)

// Judgement is a target, and how a figure stands to it.
type Judgement struct {
	Target
	Verdict Verdict `json:"verdict"`
	// Doubt says why the verdict is inconclusive.
	Doubt string `json:"doubt,omitempty"`
	Met   bool   `json:"met"`
}

func (j Judgement) String() string {
	if j.Doubt != "" {
		return string(j.Verdict) + ": " + j.Doubt
	}
	return string(j.Verdict)
}

// With fewer runs, even the lowest and the highest do not hold the median with 90% confidence.
const leastToJudge = 5

// Judge holds the whole range of a repeated figure against the target.
func (t Target) Judge(values Series) Judgement {
	s := values.Spread()
	switch {
	case len(values) < leastToJudge:
		return t.Doubted("too few runs")
	case t.Allows(s.Low) != t.Allows(s.High):
		return t.Doubted("the range spans the target")
	}
	return t.JudgeExact(s.Median)
}

// JudgeExact is for a figure that is taken once.
func (t Target) JudgeExact(value float64) Judgement {
	if t.Allows(value) {
		return Judgement{Target: t, Verdict: Met, Met: true}
	}
	return Judgement{Target: t, Verdict: Missed}
}

// Doubted withholds a verdict.
func (t Target) Doubted(why string) Judgement {
	return Judgement{Target: t, Verdict: Inconclusive, Doubt: why}
}

// Figure holds a measurement against what a paper states, and against a target.
type Figure struct {
	Name string `json:"name"`
	Spread
	Reps   int        `json:"reps"`
	Paper  string     `json:"paper,omitempty"`
	Target *Judgement `json:"target,omitempty"`
}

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

// A figure is Inconclusive when its range spans the target.
const (
	Met          Verdict = "met"
	Missed       Verdict = "MISSED"
	Inconclusive Verdict = "inconclusive"
)

// Judge holds a figure's whole range against the target.
func (t Target) Judge(s Spread) Verdict {
	switch low, high := t.Allows(s.Low), t.Allows(s.High); {
	case low != high:
		return Inconclusive
	case low:
		return Met
	}
	return Missed
}

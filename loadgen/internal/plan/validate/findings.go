package validate

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Findings is what the suites have found so far.
type Findings struct {
	sections []report.Section
	// errors are distances between prediction and observation.
	errors []report.Figure
}

// noLimit marks an error that is only for information.
const noLimit = 0

func (f *Findings) add(suite, name string, value, limit float64) {
	figure := trial.Figure{Name: name, Spread: trial.Exact(value)}
	if limit != noLimit {
		figure.Target = new(trial.AtMost(limit).JudgeExact(value))
	}
	f.errors = append(f.errors, report.Figure{Of: suite, Figure: figure})
}

// addErrors records the mean and the worst of some errors.
func (f *Findings) addErrors(suite, name string, sizes trial.Series, meanLimit, worstLimit float64) {
	if len(sizes) > 0 {
		f.add(suite, name+", mean", sizes.Mean(), meanLimit)
		f.add(suite, name+", worst", slices.Max(sizes), worstLimit)
	}
}

// Page lays the findings out.
func (f *Findings) Page() report.Page {
	page := report.Page{Title: "The errors of loadgen plan", Notes: []string{trial.Machine() + "."}, Sections: f.sections}
	if len(f.errors) > 0 {
		page.Sections = append(page.Sections, report.Verdicts("Absolute errors", f.errors))
	}
	return page
}

// Err names the limits that were missed, or returns nil.
func (f *Findings) Err() (err error) {
	for _, e := range f.errors {
		if e.Target != nil && !e.Target.Met {
			err = errors.Join(err, fmt.Errorf("the model is off: %s: %s is %.2f, over %g", e.Of, e.Name, e.Median, e.Target.Bound))
		}
	}
	return err
}

// points is the distance between two shares, and percent that between two amounts.
func points(predicted, observed float64) float64  { return 100 * math.Abs(predicted-observed) }
func percent(predicted, observed float64) float64 { return points(predicted/observed, 1) }

package validate

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
)

// Findings is the outcome of one suite.
type Findings struct {
	Title  string
	Cases  report.Table
	Errors []Error
	Plots  map[string]chart.Chart // by file name
}

// Error is a distance between prediction and observation.
type Error struct {
	What  string
	Value float64
	Unit  string
	Limit float64 // zero if the figure is only for information
}

func (e Error) missed() bool { return e.Limit > 0 && !(e.Value <= e.Limit) }

// String returns the cases, if any, and then the errors.
func (f Findings) String() string {
	summary := report.Table{Header: []string{"error", "found", "limit"}}
	for _, e := range f.Errors {
		limit := "none"
		if e.Limit > 0 {
			limit = fmt.Sprintf("%g%s", e.Limit, e.Unit)
		}
		if e.missed() {
			limit += "  MISSED"
		}
		summary.Rows = append(summary.Rows, []string{e.What, fmt.Sprintf("%.2f%s", e.Value, e.Unit), limit})
	}
	text := f.Title + "\n\n"
	if len(f.Cases.Rows) > 0 {
		text += f.Cases.String() + "\n"
	}
	return text + summary.String()
}

// Err names the limits that were missed, or returns nil.
func (f Findings) Err() error {
	var missed []string
	for _, e := range f.Errors {
		if e.missed() {
			missed = append(missed, fmt.Sprintf("%s is %.2f%s, over %g", e.What, e.Value, e.Unit, e.Limit))
		}
	}
	if missed == nil {
		return nil
	}
	return fmt.Errorf("the model is off: %s", strings.Join(missed, "; "))
}

// WritePlots saves the plots as SVG files in dir.
func (f Findings) WritePlots(dir string) error {
	for name, c := range f.Plots {
		if err := chart.WriteFile(filepath.Join(dir, name), c); err != nil {
			return err
		}
	}
	return nil
}

// spread collects the sizes of errors.
type spread struct{ sum, worst, count float64 }

// addPoints takes two shares, and addPercent two amounts.
func (s *spread) addPoints(predicted, observed float64)  { s.add(100 * (predicted - observed)) }
func (s *spread) addPercent(predicted, observed float64) { s.add(100 * (predicted/observed - 1)) }

func (s *spread) add(e float64) {
	e = max(e, -e)
	s.sum, s.worst, s.count = s.sum+e, max(s.worst, e), s.count+1
}

func (s *spread) mean() float64 { return s.sum / s.count }

const (
	points  = " points"
	percent = "%"
)

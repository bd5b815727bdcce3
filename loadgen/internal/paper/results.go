package paper

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Results is everything that a run measured.
type Results struct {
	Options     Options       `json:"options"`
	Machine     string        `json:"machine"`
	Experiments []*Experiment `json:"experiments"`
}

// Experiment is one experiment on one bus.
type Experiment struct {
	Name    string   `json:"name"`
	Bus     string   `json:"bus"`
	Title   string   `json:"title"`
	Seconds float64  `json:"seconds"`
	Figures []Figure `json:"figures"`
	Trials  []*Trial `json:"trials"`
	// RoundTrips is the time of a cache line between two cores, at each repetition.
	RoundTrips trial.Series `json:"line_round_trip_ns"`

	notes  []string
	plots  []plot
	tables []report.Table
}

type plot struct {
	name string
	chart.Chart
}

// Figure holds a measurement against what a paper states, and against a target.
type Figure struct {
	Name string `json:"name"`
	trial.Spread
	Reps   int     `json:"reps"`
	Paper  string  `json:"paper,omitempty"`
	Target *Target `json:"target,omitempty"`
}

// Target is a floor on a figure or a ceiling, and how the figure stands to it.
type Target struct {
	trial.Target
	Verdict trial.Verdict `json:"verdict"`
	// Doubt says why the verdict is inconclusive.
	Doubt string `json:"doubt,omitempty"`
	Met   bool   `json:"met"`
}

func (e *Experiment) describe(title string, notes ...string) { e.Title, e.notes = title, notes }

func (e *Experiment) plot(name string, c chart.Chart) { e.plots = append(e.plots, plot{name, c}) }

// figure records what has no target.
func (e *Experiment) figure(name string, values trial.Series, paper string) {
	if len(values) > 0 {
		e.Figures = append(e.Figures, Figure{Name: name, Spread: values.Spread(), Reps: len(values), Paper: paper})
	}
}

// curve adds a point to the named series of a chart.
func curve(l *chart.Line, name string, x float64, y trial.Series) {
	i := slices.IndexFunc(l.Series, func(s chart.Series) bool { return s.Name == name })
	if i < 0 {
		i, l.Series = len(l.Series), append(l.Series, chart.Series{Name: name})
	}
	l.Series[i].Points = append(l.Series[i].Points, chart.Point{X: x, Y: y.Median()})
}

// stated adds values from a paper's text to a chart.
func stated(l *chart.Line, name string, points ...chart.Point) {
	l.Series = append(l.Series, chart.Series{Name: "paper: " + name, Points: points, Dashed: true})
}

// level is a stated value that holds over a range.
func level(y, from, to float64) []chart.Point { return []chart.Point{{X: from, Y: y}, {X: to, Y: y}} }

// bar adds the next group's value to the named series of a chart.
func bar(b *chart.Bars, name string, value float64) {
	i := slices.IndexFunc(b.Series, func(s chart.BarSeries) bool { return s.Name == name })
	if i < 0 {
		i, b.Series = len(b.Series), append(b.Series, chart.BarSeries{Name: name})
	}
	b.Series[i].Values = append(b.Series[i].Values, value)
}

func percent(share trial.Series) string { return fmt.Sprintf("%.0f%%", 100*share.Median()) }
func twoPlaces(r trial.Series) string   { return fmt.Sprintf("%.2f", r.Median()) }

// Page lays the results out, with the figures last: on a terminal they stay in view.
func (r *Results) Page() report.Page {
	device := "The device is emulated on a CPU core: no figure here is a GPU figure."
	if r.Options.Device == OpenCL {
		device = "The device is an OpenCL device. If that is a CPU, as with PoCL, no figure here is a GPU figure."
	}
	page := report.Page{Title: "The HeTM paper's experiments", Notes: []string{
		fmt.Sprintf("%s. Medians of %d or more interleaved runs of at least %v, at scale %g. A range holds its median with 90%% confidence.", r.Machine, r.Options.Reps, r.Options.Duration, r.Options.Scale),
		device + " Ideal is CPU-only plus device-only.",
	}}
	figures := report.Table{Header: []string{"experiment", "bus", "figure", "measured", "range", "runs", "paper", "target", ""}, Labels: 3}
	for _, e := range r.Experiments {
		section := report.Section{Title: fmt.Sprintf("%s (%s)", e.Title, e.Bus), Notes: e.notes}
		if trips := e.RoundTrips.Spread(); trips.Max > 0 {
			section.Notes = append(slices.Clip(e.notes), fmt.Sprintf("A cache line's round trip between the cores took %.0f ns (%.0f to %.0f).", trips.Median, trips.Min, trips.Max))
		}
		for _, p := range e.plots {
			section.Charts = append(section.Charts, p.Chart)
		}
		section.Tables = append([]report.Table{e.trialTable()}, e.tables...)
		page.Sections = append(page.Sections, section)
		for _, f := range e.Figures {
			figures.Rows = append(figures.Rows, append([]string{e.Name, e.Bus}, f.cells()...))
		}
	}
	if len(figures.Rows) > 0 {
		page.Sections = append(page.Sections, report.Section{Title: "Against the papers and the targets", Tables: []report.Table{figures}})
	}
	return page
}

func (f Figure) cells() []string {
	var target, verdict string
	if t := f.Target; t != nil {
		if target, verdict = fmt.Sprintf("at least %g", t.Bound), string(t.Verdict); t.AtMost {
			target = fmt.Sprintf("at most %g", t.Bound)
		}
		if t.Doubt != "" {
			verdict += ": " + t.Doubt
		}
	}
	return []string{f.Name, fmt.Sprintf("%.3f", f.Median), fmt.Sprintf("%.2f to %.2f", f.Low, f.High), fmt.Sprint(f.Reps), f.Paper, target, verdict}
}

func (e *Experiment) trialTable() report.Table {
	table := report.Table{Header: []string{"trial", "commits/s", "cores", "starved", "on device", "stolen", "round ms", "rounds aborted", "calls lost", "CPU blocked", ""}}
	for _, t := range e.Trials {
		row := []string{t.Name, chart.Compact(t.rate().Median()), twoPlaces(t.each(Sample.cores)), fmt.Sprintf("%d of %d", t.starved(), len(t.Samples)), "", "", "", "", "", "", ""}
		if t.each(Sample.deviceShare).Median()+t.each(Sample.lostShare).Median() > 0 {
			copy(row[4:], []string{
				percent(t.each(Sample.deviceShare)), percent(t.each(Sample.stealShare)), twoPlaces(t.each(Sample.roundMillis)),
				percent(t.each(Sample.abortedShare)), percent(t.each(Sample.lostShare)), percent(t.each(Sample.blocked)),
			})
		}
		if slices.ContainsFunc(t.Samples, func(s Sample) bool { return s.LogOverflows > 0 }) {
			row[len(row)-1] = "logs overflowed"
		}
		table.Rows = append(table.Rows, row)
	}
	return table
}

// WriteFiles saves index.html, results.json and each plot as SVG, in a folder that exists.
func (r *Results) WriteFiles(dir string) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	page := r.Page()
	if last := len(r.Experiments); last < len(page.Sections) {
		page.Sections = slices.Concat(page.Sections[last:], page.Sections[:last]) // a page is read from the top
	}
	err = errors.Join(os.WriteFile(filepath.Join(dir, "results.json"), append(text, '\n'), 0o644), page.WriteFile(filepath.Join(dir, "index.html")))
	for _, e := range r.Experiments {
		for _, p := range e.plots {
			err = errors.Join(err, chart.WriteFile(filepath.Join(dir, p.name+"-"+e.Bus+".svg"), p.Chart))
		}
	}
	return err
}

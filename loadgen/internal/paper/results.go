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
	Name    string         `json:"name"`
	Bus     string         `json:"bus"`
	Title   string         `json:"title"`
	Seconds float64        `json:"seconds"`
	Figures []trial.Figure `json:"figures"`
	Trials  []*Trial       `json:"trials"`
	// RoundTrips is the time of a cache line between two cores, at each repetition.
	RoundTrips trial.Series `json:"line_round_trip_ns"`

	notes  []string
	plots  map[string]chart.Chart
	tables []report.Table
}

func (e *Experiment) describe(title string, notes ...string) { e.Title, e.notes = title, notes }

func (e *Experiment) plot(name string, c chart.Chart) { e.plots[name+"-"+e.Bus] = c }

// figure records what has no target.
func (e *Experiment) figure(name string, values trial.Series, paper string) {
	if len(values) > 0 {
		e.Figures = append(e.Figures, trial.Figure{Name: name, Spread: values.Spread(), Reps: len(values), Paper: paper})
	}
}

// stated adds values from a paper's text to a chart.
func stated(l *chart.Line, name string, points ...chart.Point) {
	l.Series = append(l.Series, chart.Series{Name: "paper: " + name, Points: points, Dashed: true})
}

// level is a stated value that holds over a range.
func level(y, from, to float64) []chart.Point { return []chart.Point{{X: from, Y: y}, {X: to, Y: y}} }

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
	var figures []report.Figure
	for _, e := range r.Experiments {
		section := report.Section{Title: fmt.Sprintf("%s (%s)", e.Title, e.Bus), Notes: e.notes, Charts: e.plots}
		if trips := e.RoundTrips.Spread(); trips.Max > 0 {
			section.Notes = append(slices.Clip(e.notes), fmt.Sprintf("A cache line's round trip between the cores took %.0f ns (%.0f to %.0f).", trips.Median, trips.Min, trips.Max))
		}
		section.Tables = append([]report.Table{e.trialTable()}, e.tables...)
		page.Sections = append(page.Sections, section)
		for _, f := range e.Figures {
			figures = append(figures, report.Figure{Of: e.Name + ", " + e.Bus, Figure: f})
		}
	}
	if len(figures) > 0 {
		page.Sections = append(page.Sections, report.Verdicts("Against the papers and the targets", figures))
	}
	return page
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
	return errors.Join(os.WriteFile(filepath.Join(dir, "results.json"), append(text, '\n'), 0o644), page.WriteFile(filepath.Join(dir, "index.html")), page.WriteCharts(dir))
}

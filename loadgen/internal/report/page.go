package report

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"io"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Page is a whole report.
type Page struct {
	Title string
	// Notes are paragraphs below the title.
	Notes    []string
	Sections []Section
}

// Section shows its notes, then its charts, then its tables.
type Section struct {
	Title string
	Notes []string
	// Charts are keyed by the name of their file, and shown in that order.
	Charts map[string]chart.Chart
	Tables []Table
}

// Table is a grid of formatted cells.
type Table struct {
	Header []string
	Rows   [][]string
	// Labels is the number of leading columns that hold words, which HTML
	// aligns left. The first column always does.
	Labels int
}

//go:embed page.html
var pageHTML string

var pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{
	// A chart escapes its own text.
	"svg": func(c chart.Chart) template.HTML { return template.HTML(c.SVG()) },
	"verdict": func(cell string) string {
		switch word, _, _ := strings.Cut(cell, ":"); trial.Verdict(word) {
		case trial.Met, trial.Missed, trial.Inconclusive:
			return strings.ToLower(word)
		}
		return ""
	},
}).Parse(pageHTML))

// WriteHTML writes the page with its charts inline.
func (p Page) WriteHTML(w io.Writer) error { return pageTemplate.Execute(w, p) }

// WriteFile saves the page as HTML.
func (p Page) WriteFile(path string) error {
	var html bytes.Buffer
	if err := p.WriteHTML(&html); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o644)
}

// WriteCharts saves each chart as SVG, in a folder that exists.
func (p Page) WriteCharts(dir string) (err error) {
	for _, s := range p.Sections {
		for name, c := range s.Charts {
			err = errors.Join(err, chart.WriteFile(filepath.Join(dir, name+".svg"), c))
		}
	}
	return err
}

// WriteText writes everything but the charts, for a terminal.
func (p Page) WriteText(w io.Writer) error {
	var text strings.Builder
	heading := func(title, rule string, notes []string) {
		fmt.Fprintf(&text, "%s\n%s\n", title, strings.Repeat(rule, len([]rune(title))))
		for _, note := range notes {
			fmt.Fprintln(&text, note)
		}
	}
	heading(p.Title, "=", p.Notes)
	for _, s := range p.Sections {
		text.WriteByte('\n')
		heading(s.Title, "-", s.Notes)
		for _, t := range s.Tables {
			text.WriteString("\n" + t.String())
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// String returns the table in aligned columns.
func (t Table) String() string {
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	if len(t.Header) > 0 {
		fmt.Fprintln(columns, strings.Join(t.Header, "\t"))
	}
	for _, row := range t.Rows {
		fmt.Fprintln(columns, strings.Join(row, "\t"))
	}
	columns.Flush()
	return text.String()
}

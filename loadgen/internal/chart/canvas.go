package chart

import (
	"fmt"
	"html"
	"os"
	"strings"
	"unicode/utf8"
)

// Chart is a [Line] or a [Bars].
type Chart interface {
	// SVG returns the drawing, with all text escaped.
	SVG() string
}

// WriteFile saves a chart as a standalone SVG file.
func WriteFile(path string, c Chart) error {
	return os.WriteFile(path, []byte(c.SVG()), 0o644)
}

const (
	width      = 880.0
	plotLeft   = 72.0
	plotRight  = width - 28
	plotHeight = 280.0
	// glyphWidth estimates the advance of the 12 px font, for layout.
	glyphWidth = 7.0
)

// The Okabe-Ito colours stay distinct under colour blindness.
var palette = []string{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8c8c8c", "#000000"}

func colour(series int) string { return palette[series%len(palette)] }

func textWidth(s string) float64 { return glyphWidth * float64(utf8.RuneCountInString(s)) }

// canvas holds the parts that both kinds of chart share.
type canvas struct {
	strings.Builder
	title       string
	top, bottom float64
}

// legendEntry has a series' name, and a drawing of it from the origin rightwards.
type legendEntry struct{ name, sample string }

const sampleWidth = 30.0

func square(series int) string {
	return fmt.Sprintf(`<rect x="12" y="-6" width="12" height="12" rx="2" fill="%s"/>`, colour(series))
}

// newCanvas draws the title and the legend, and places the plot below them.
func newCanvas(title string, legend []legendEntry, height float64) *canvas {
	c := &canvas{title: title}
	c.text(plotLeft, 24, `font-size="15" font-weight="600"`, title)
	x, y := plotLeft, 48.0
	for _, entry := range legend {
		name := entry.name
		if name == "" {
			continue
		}
		if x > plotLeft && x+sampleWidth+textWidth(name) > plotRight {
			x, y = plotLeft, y+18
		}
		fmt.Fprintf(c, `<g transform="translate(%.1f %.1f)">%s</g>`+"\n", x, y-4, entry.sample)
		c.text(x+sampleWidth, y, "", name)
		x += sampleWidth + 20 + textWidth(name)
	}
	c.top = y + 22
	c.bottom = c.top + height
	return c
}

func (c *canvas) text(x, y float64, attributes, s string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(s))
}

func (c *canvas) gridLine(x1, y1, x2, y2 float64) {
	fmt.Fprintf(c, `<path d="M%.1f %.1fL%.1f %.1f" stroke="#e3e6ea"/>`+"\n", x1, y1, x2, y2)
}

func (c *canvas) xAxis(axis Axis, values []float64, left, right float64) scale {
	s := axis.fit(values, left, right)
	for _, tick := range s.ticks {
		c.gridLine(s.at(tick), c.top, s.at(tick), c.bottom)
		c.text(s.at(tick), c.bottom+18, `text-anchor="middle"`, Compact(tick))
	}
	c.text((left+right)/2, c.bottom+40, `text-anchor="middle"`, axis.Label)
	return s
}

func (c *canvas) yAxis(axis Axis, values []float64) scale {
	s := axis.fit(values, c.bottom, c.top)
	for _, tick := range s.ticks {
		c.gridLine(plotLeft, s.at(tick), plotRight, s.at(tick))
		c.text(plotLeft-8, s.at(tick)+4, `text-anchor="end"`, Compact(tick))
	}
	c.text(-(c.top+c.bottom)/2, 18, `transform="rotate(-90)" text-anchor="middle"`, axis.Label)
	return s
}

// finish wraps the drawing, leaving margin pixels below the plot.
func (c *canvas) finish(margin float64) string {
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0[1]f" height="%.0[2]f" viewBox="0 0 %.0[1]f %.0[2]f" `+
		`role="img" aria-label="%[3]s" font-family="system-ui, sans-serif" font-size="12" fill="#24292f">`+"\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n%[4]s</svg>\n",
		width, c.bottom+margin, html.EscapeString(c.title), c.String())
}

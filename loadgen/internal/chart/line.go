package chart

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// Line is a chart of one or more curves.
type Line struct {
	Title  string
	X, Y   Axis
	Series []Series
}

// Series is one curve; its points are joined in the order given.
type Series struct {
	Name   string
	Points []Point
	// Dashed sets a curve apart, such as a prediction from a measurement.
	Dashed bool
	// Scattered leaves the points unjoined.
	Scattered bool
	// Bare leaves out the markers, and takes the colour of the series before.
	Bare bool
}

// Point is one measurement.
type Point struct{ X, Y float64 }

// Add appends a point to the named series, which may be new.
func (l *Line) Add(series string, x, y float64) {
	i := slices.IndexFunc(l.Series, func(s Series) bool { return s.Name == series })
	if i < 0 {
		i, l.Series = len(l.Series), append(l.Series, Series{Name: series})
	}
	l.Series[i].Points = append(l.Series[i].Points, Point{x, y})
}

// SVG implements [Chart].
func (l Line) SVG() string {
	var names []legendEntry
	var xs, ys []float64
	for i, s := range l.Series {
		i = l.look(i)
		names = append(names, legendEntry{s.Name, s.stroke(i, "0,0 24,0") + s.marker(i, 12, 0, "")})
		for _, p := range s.Points {
			xs, ys = append(xs, p.X), append(ys, p.Y)
		}
	}
	c := newCanvas(l.Title, names, plotHeight)
	x, y := c.xAxis(l.X, xs, plotLeft, plotRight), c.yAxis(l.Y, ys)

	for i, s := range l.Series {
		i = l.look(i)
		var points []string
		for _, p := range s.Points {
			if !l.X.shows(p.X) || !l.Y.shows(p.Y) {
				continue
			}
			points = append(points, fmt.Sprintf("%.1f,%.1f", x.at(p.X), y.at(p.Y)))
			fmt.Fprintln(c, s.marker(i, x.at(p.X), y.at(p.Y), fmt.Sprintf("%s: %s, %s", s.Name, Compact(p.X), Compact(p.Y))))
		}
		fmt.Fprintln(c, s.stroke(i, strings.Join(points, " ")))
	}
	return c.finish(54)
}

// look numbers a series among those with a colour of their own.
func (l Line) look(series int) (n int) {
	for _, s := range l.Series[1 : series+1] {
		if !s.Bare {
			n++
		}
	}
	return n
}

// stroke is translucent, and the markers are hollow and differ in shape, so that
// one series shows through another that takes the same path.
func (s Series) stroke(series int, points string) string {
	if s.Scattered {
		return ""
	}
	dashes := "none"
	if s.Dashed {
		dashes = "6 4"
	}
	return fmt.Sprintf(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2" stroke-opacity="0.75" stroke-dasharray="%s"/>`, points, colour(series), dashes)
}

// After a circle, the shapes are a square, a triangle, a diamond and a cross.
var shapes = []string{"m-4-4h8v8h-8z", "m0-6l6 10h-12z", "m0-7l7 7l-7 7l-7-7z", "m-5-5l10 10m0-10l-10 10"}

func (s Series) marker(series int, x, y float64, tip string) string {
	if s.Bare {
		return ""
	}
	element, shape := "circle", fmt.Sprintf(`cx="%.1f" cy="%.1f" r="3"`, x, y)
	if n := series % (len(shapes) + 1); n > 0 {
		element, shape = "path", fmt.Sprintf(`d="M%.1f %.1f%s"`, x, y, shapes[n-1])
	}
	return fmt.Sprintf(`<%s %s fill="transparent" stroke="%s" stroke-width="1.5"><title>%s</title></%[1]s>`, element, shape, colour(series), html.EscapeString(tip))
}

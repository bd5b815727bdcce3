package chart

import (
	"fmt"
	"html"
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
}

// Point is one measurement.
type Point struct{ X, Y float64 }

// SVG implements [Chart].
func (l Line) SVG() string {
	var names []string
	var xs, ys []float64
	for _, s := range l.Series {
		names = append(names, s.Name)
		for _, p := range s.Points {
			xs, ys = append(xs, p.X), append(ys, p.Y)
		}
	}
	c := newCanvas(l.Title, names)
	x, y := l.X.fit(xs, plotLeft, plotRight), c.yAxis(l.Y, ys)
	for _, tick := range x.ticks {
		c.gridLine(x.at(tick), c.top, x.at(tick), c.bottom)
		c.text(x.at(tick), c.bottom+18, `text-anchor="middle"`, Compact(tick))
	}
	c.text((plotLeft+plotRight)/2, c.bottom+40, `text-anchor="middle"`, l.X.Label)

	for i, s := range l.Series {
		var points []string
		for _, p := range s.Points {
			if !l.X.shows(p.X) || !l.Y.shows(p.Y) {
				continue
			}
			points = append(points, fmt.Sprintf("%.1f,%.1f", x.at(p.X), y.at(p.Y)))
			fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"><title>%s: %s, %s</title></circle>`+"\n",
				x.at(p.X), y.at(p.Y), colour(i), html.EscapeString(s.Name), Compact(p.X), Compact(p.Y))
		}
		dashes := "none"
		if s.Dashed {
			dashes = "6 4"
		}
		fmt.Fprintf(c, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`+"\n",
			strings.Join(points, " "), colour(i), dashes)
	}
	return c.finish(54)
}

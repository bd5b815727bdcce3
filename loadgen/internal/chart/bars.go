package chart

import (
	"fmt"
	"html"
	"math"
	"slices"
)

// Bars is a chart with one group of bars per category. They lie on their side,
// so that every bar has room for its value however many there are.
type Bars struct {
	Title string
	// Unit labels the axis, which is linear: a bar's length must be its value.
	Unit   string
	Groups []string
	Series []BarSeries
	// Par names a line at 1, if the values are ratios to something.
	Par string
	// Note is a caveat that must stay with the chart wherever it is shown.
	Note string
}

// BarSeries has one value for each group; NaN leaves a gap, and none is negative.
type BarSeries struct {
	Name   string
	Values []float64
}

// Add gives a series its value in the last group, or in a new one.
func (b *Bars) Add(group, series string, value float64) {
	if !slices.Contains(b.Groups, group) {
		b.Groups = append(b.Groups, group)
	}
	i := slices.IndexFunc(b.Series, func(s BarSeries) bool { return s.Name == series })
	if i < 0 {
		i, b.Series = len(b.Series), append(b.Series, BarSeries{Name: series})
	}
	b.Series[i].Values = append(b.Series[i].Values, value)
}

// SVG implements [Chart].
func (b Bars) SVG() string {
	var names []legendEntry
	var values []float64
	for _, s := range b.Series {
		names, values = append(names, legendEntry{s.Name, square(len(names))}), append(values, s.Values...)
	}
	if b.Par != "" {
		names, values = append(names, legendEntry{b.Par, parLine("M18 -7v14")}), append(values, 1)
	}
	const barHeight, gap, labelWidth = 12.0, 8.0, 34.0
	left, groupHeight := plotLeft, barHeight*float64(len(b.Series))+gap
	for _, group := range b.Groups {
		left = max(left, textWidth(group)+16)
	}
	c := newCanvas(b.Title, names, groupHeight*float64(len(b.Groups)))
	x := c.xAxis(Axis{Label: b.Unit}, values, left, plotRight-labelWidth)
	for g, group := range b.Groups {
		top := c.top + float64(g)*groupHeight
		c.text(left-8, top+groupHeight/2+4, `text-anchor="end"`, group)
		for i, s := range b.Series {
			if g >= len(s.Values) || !(Axis{}).shows(s.Values[g]) {
				continue
			}
			v, y := s.Values[g], top+gap/2+float64(i)*barHeight
			end := x.at(v)
			fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"><title>%s, %s: %s</title></rect>`+"\n",
				left, y, end-left, barHeight-1, colour(i), html.EscapeString(group), html.EscapeString(s.Name), Compact(v))
			if b.Par != "" && v < 1 && end+labelWidth > x.at(1) {
				end = x.at(1) // or the line would strike the label through
			}
			c.text(end+4, y+barHeight-2.5, `font-size="11"`, Compact(math.Round(100*v)/100))
		}
	}
	if b.Par != "" {
		fmt.Fprintln(c, parLine(fmt.Sprintf("M%.1f %.1fV%.1f", x.at(1), c.top, c.bottom)))
	}
	if b.Note == "" {
		return c.finish(54)
	}
	c.text(plotLeft, c.bottom+64, `font-style="italic"`, b.Note)
	return c.finish(76)
}

func parLine(path string) string {
	return `<path d="` + path + `" stroke="#24292f" stroke-dasharray="4 3"/>`
}

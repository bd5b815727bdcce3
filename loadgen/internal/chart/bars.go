package chart

import (
	"fmt"
	"html"
	"math"
	"slices"
)

// Bars is a chart with one group of bars per category.
type Bars struct {
	Title string
	// Y labels the axis, which is linear: a bar's length must be its value.
	Y      string
	Groups []string
	Series []BarSeries
	// Par names a line at 1, if the values are ratios to something.
	Par string
}

// BarSeries has one value for each group; NaN leaves a gap.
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
	c := newCanvas(b.Title, names)
	if b.Par != "" {
		values = append(values, 1)
	}
	y := c.yAxis(Axis{Label: b.Y}, values)
	base := y.at(0)
	groupWidth := (plotRight - plotLeft) / float64(len(b.Groups))
	barWidth := min(56, 0.84*groupWidth/float64(len(b.Series)))
	for i, s := range b.Series {
		for g, v := range s.Values[:min(len(s.Values), len(b.Groups))] {
			if !(Axis{}).shows(v) {
				continue
			}
			x := plotLeft + (float64(g)+0.5)*groupWidth + (float64(i)-float64(len(b.Series))/2)*barWidth
			top := min(base, y.at(v))
			fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"><title>%s, %s: %s</title></rect>`+"\n",
				x, top, 0.94*barWidth, math.Abs(base-y.at(v)), colour(i),
				html.EscapeString(b.Groups[g]), html.EscapeString(s.Name), Compact(v))
			if barWidth >= 22 {
				if b.Par != "" {
					// A label just under the line would be struck through.
					if v = math.Round(100*v) / 100; top > y.at(1) && top < y.at(1)+16 {
						top = y.at(1)
					}
				}
				c.text(x+0.47*barWidth, top-4, `text-anchor="middle" font-size="10"`, Compact(v))
			}
		}
	}
	if b.Par != "" {
		fmt.Fprintf(c, `<path d="M%.1f %.1fH%.1f" stroke="#24292f" stroke-dasharray="4 3"/>`+"\n", plotLeft, y.at(1), plotRight)
		c.text(plotRight, c.top-8, `text-anchor="end"`, "- - - "+b.Par)
	}
	return c.finish(b.labelGroups(c, groupWidth))
}

// labelGroups slants the labels if they would collide, and returns the height
// that they take.
func (b Bars) labelGroups(c *canvas, groupWidth float64) float64 {
	var widest float64
	for _, group := range b.Groups {
		widest = max(widest, textWidth(group))
	}
	slant := widest > groupWidth
	for g, group := range b.Groups {
		x, y := plotLeft+(float64(g)+0.5)*groupWidth, c.bottom+18
		attributes := `text-anchor="middle"`
		if slant {
			attributes = fmt.Sprintf(`text-anchor="end" transform="rotate(-30 %.1f %.1f)"`, x, y)
		}
		c.text(x, y, attributes, group)
	}
	if slant {
		return 32 + widest/2
	}
	return 32
}

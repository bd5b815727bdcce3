package chart

import (
	"encoding/xml"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

type drawing struct {
	Texts   []string `xml:"text"`
	Circles []struct {
		Y float64 `xml:"cy,attr"`
	} `xml:"circle"`
	Rects []struct {
		Width string `xml:"width,attr"`
		Title string `xml:"title"`
	} `xml:"rect"`
}

func draw(t *testing.T, c Chart) drawing {
	t.Helper()
	path := filepath.Join(t.TempDir(), "chart.svg")
	if err := WriteFile(path, c); err != nil {
		t.Fatal(err)
	}
	svg, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, bad := range []string{"NaN", "Inf", "%!"} {
		if strings.Contains(string(svg), bad) {
			t.Fatalf("%s in\n%s", bad, svg)
		}
	}
	var d drawing
	if err := xml.Unmarshal(svg, &d); err != nil {
		t.Fatalf("%v in\n%s", err, svg)
	}
	return d
}

func TestLogAxisSpacesDecadesEvenly(t *testing.T) {
	const title = `<a href="x">&`
	d := draw(t, Line{Title: title, Y: Axis{Log: true}, Series: []Series{
		{Name: title, Points: []Point{{1, 1}, {2, 10}, {3, 100}, {4, 0}, {5, math.NaN()}}},
	}})
	if len(d.Circles) != 3 || d.Circles[0].Y-d.Circles[1].Y != plotHeight/2 || d.Circles[1].Y-d.Circles[2].Y != plotHeight/2 {
		t.Errorf("points at %v", d.Circles)
	}
	if d.Texts[0] != title {
		t.Errorf("title %q", d.Texts[0])
	}
}

func TestBarsAreProportional(t *testing.T) {
	d := draw(t, Bars{Groups: []string{"a", "b", "c"}, Series: []BarSeries{{"s", []float64{2, math.NaN(), 4}}}})
	var lengths []string
	for _, r := range d.Rects {
		if r.Title != "" {
			lengths = append(lengths, r.Width)
		}
	}
	if !slices.Equal(lengths, []string{"373.0", "746.0"}) {
		t.Errorf("lengths %v", lengths)
	}
}

func TestEveryOneOfManyBarsShowsItsValue(t *testing.T) {
	b := Bars{Par: "par"}
	for i := range 30 {
		b.Add(fmt.Sprint("group ", i), "a", 0.93)
		b.Add(fmt.Sprint("group ", i), "b", 12.5)
	}
	if texts := strings.Join(draw(t, b).Texts, " "); strings.Count(texts, " 0.93 12.5") != 30 {
		t.Error(texts)
	}
}

func TestDegenerateDataStillDraws(t *testing.T) {
	for _, axis := range []Axis{{}, {Log: true}} {
		draw(t, Line{X: axis, Y: axis})
		draw(t, Bars{})
		draw(t, Line{X: axis, Y: axis, Series: []Series{{Points: []Point{{10, 0}, {10, -3}}}}})
		draw(t, Bars{Groups: []string{"a"}, Series: []BarSeries{{"s", []float64{0, 1}}}})
	}
}

func TestCompact(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.25: "0.25", 999.7: "1k", 55_400: "55.4k", 6_750_000: "6.75M"} {
		if got := Compact(v); got != want {
			t.Errorf("Compact(%v) = %s, want %s", v, got, want)
		}
	}
}

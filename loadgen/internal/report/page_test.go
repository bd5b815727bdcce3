package report

import (
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

var sample = Page{Title: "Title", Notes: []string{"<script>"}, Sections: []Section{{
	Title:  "Part",
	Charts: map[string]chart.Chart{"c": chart.Line{Title: "<script>"}},
	Tables: []Table{{Header: []string{"name", "n"}, Rows: [][]string{{"<script>", "1"}}}},
}}}

func TestHTMLInlinesChartsAndEscapesText(t *testing.T) {
	var out strings.Builder
	if err := sample.WriteHTML(&out); err != nil {
		t.Fatal(err)
	}
	if html := out.String(); strings.Contains(html, "<script") || !strings.Contains(html, "<figure><svg") || !strings.Contains(html, "<td>1</td>") {
		t.Error(html)
	}
}

func TestTextAlignsColumns(t *testing.T) {
	var out strings.Builder
	if err := sample.WriteText(&out); err != nil {
		t.Fatal(err)
	}
	if want := "Title\n=====\n<script>\n\nPart\n----\n\nname      n\n<script>  1\n"; out.String() != want {
		t.Errorf("got\n%s", out.String())
	}
}

func TestVerdictsLeaveOutEmptyColumns(t *testing.T) {
	s := Verdicts("", []Figure{
		{"a", trial.Figure{Name: "x", Spread: trial.Exact(2), Target: new(trial.AtMost(1).JudgeExact(2))}},
		{"b", trial.Figure{Name: "y", Spread: trial.Exact(3)}},
	})
	got := strings.Join(strings.Fields(s.Notes[0]+" "+s.Tables[0].String()), " ")
	if want := "0 met, 1 missed, 0 inconclusive. of figure measured target verdict a x 2.000 ≤ 1 MISSED b y 3.000"; got != want {
		t.Errorf("got %s", got)
	}
}

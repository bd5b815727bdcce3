package report

import (
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
)

var sample = Page{Title: "Title", Notes: []string{"<script>"}, Sections: []Section{{
	Title:  "Part",
	Charts: []chart.Chart{chart.Line{Title: "<script>"}},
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

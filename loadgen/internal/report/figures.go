package report

import (
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Figure is a figure of the named workload or experiment.
type Figure struct {
	Of string
	trial.Figure
}

// Verdicts lists figures beside their targets, without the columns that none fills.
func Verdicts(title string, figures []Figure) Section {
	rows := [][]string{{"of", "figure", "measured", "runs", "paper", "target", "verdict"}}
	counts := map[trial.Verdict]int{}
	for _, f := range figures {
		var runs, target, verdict string
		if f.Reps > 0 {
			runs = fmt.Sprint(f.Reps)
		}
		if j := f.Target; j != nil {
			target, verdict = j.Target.String(), j.String()
			counts[j.Verdict]++
		}
		rows = append(rows, []string{f.Of, f.Name, fmt.Sprint(f.Spread), runs, f.Paper, target, verdict})
	}
	for column := len(rows[0]) - 1; column >= 0; column-- {
		if !slices.ContainsFunc(rows[1:], func(row []string) bool { return row[column] != "" }) {
			for i, row := range rows {
				rows[i] = slices.Delete(row, column, column+1)
			}
		}
	}
	note := fmt.Sprintf("%d met, %d missed, %d inconclusive.", counts[trial.Met], counts[trial.Missed], counts[trial.Inconclusive])
	return Section{Title: title, Notes: []string{note}, Tables: []Table{{Header: rows[0], Rows: rows[1:], Labels: 2}}}
}

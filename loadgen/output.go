package main

import (
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
)

func writeJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// reportFlags are those of every command that measures.
type reportFlags struct{ json, quiet bool }

func addReportFlags(flags *pflag.FlagSet) *reportFlags {
	f := &reportFlags{}
	flags.BoolVar(&f.json, "json", false, "print the results as JSON")
	flags.BoolVarP(&f.quiet, "quiet", "q", false, "show no progress")
	return f
}

func (f *reportFlags) progress(stderr io.Writer) io.Writer {
	if f.quiet {
		return io.Discard
	}
	return stderr
}

func writeReport[R interface{ Page() report.Page }](w io.Writer, f *reportFlags, results R) error {
	if f.json {
		return writeJSON(w, results)
	}
	return results.Page().WriteText(w)
}

func latencyRow(name string, l driver.Latency) []string {
	return []string{name, fmt.Sprintf("p50 %.0f   p90 %.0f   p99 %.0f   p99.9 %.0f   max %.0f", l.P50, l.P90, l.P99, l.P999, l.Max)}
}

// resultTable shows a result below the given rows.
func resultTable(r driver.Result, rows ...[]string) report.Table {
	duration := fmt.Sprintf("%.2f s", r.Seconds)
	if r.Interrupted {
		duration += " (interrupted)"
	}
	hits := "no gets"
	if r.Gets > 0 {
		hits = fmt.Sprintf("%.2f%% (%d of %d keys)", 100*r.HitRatio, r.Hits, r.Gets)
	}
	rows = append(rows,
		[]string{"measured", duration},
		[]string{"throughput", fmt.Sprintf("%s keys/s in %s requests/s", chart.Compact(r.KeysPerSecond), chart.Compact(r.RequestsPerSecond))},
		[]string{"hit ratio", hits},
		[]string{"writes", fmt.Sprint(r.Writes)},
		[]string{"errors", fmt.Sprintf("%d (%d wrong values)", r.Errors, r.WrongValues)},
		latencyRow("latency µs", r.Latency),
	)
	if r.Gets > 0 && r.Writes > 0 {
		rows = append(rows, latencyRow("  gets", r.GetLatency), latencyRow("  writes", r.WriteLatency))
	}
	// A few requests are always in the queue when a fixed-rate run ends.
	if r.Unsent > r.Requests/100 {
		rows = append(rows, []string{"unsent", fmt.Sprintf("%d requests: the offered rate was not sustained", r.Unsent)})
	}
	return report.Table{Rows: rows}
}

package compare

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
)

// Page lays the results out for a terminal or a browser.
func (r *Results) Page() report.Page {
	page := report.Page{Title: "hetmcached benchmark", Notes: r.setup()}
	if len(r.Targets) > 0 {
		page.Sections = append(page.Sections, r.targetSection())
	}
	if len(r.Speed) > 0 {
		page.Sections = append(page.Sections, r.speedSection())
	}
	if len(r.Latency) > 0 {
		page.Sections = append(page.Sections, r.latencySection())
	}
	if len(r.Memory) > 0 {
		page.Sections = append(page.Sections, r.memorySection())
	}
	return page
}

func (r *Results) setup() []string {
	notes := []string{r.Date.Format(time.DateTime) + " UTC on " + r.Machine + "."}
	switch len(r.ServerCPUs) {
	case 0:
		notes = append(notes, "Unpinned: servers and client share the CPUs, since pinning needs Linux and two CPUs.")
	case 1:
		notes = append(notes, fmt.Sprintf("Servers are pinned to CPU %d and the client to CPU %d, over loopback.", r.ServerCPUs[0], r.ClientCPUs[0]))
	default:
		notes = append(notes, fmt.Sprintf("Servers are unpinned on %d CPUs, one of which also runs the client.", len(r.ServerCPUs)))
	}
	if version, ok := r.Versions[Memcached]; ok {
		notes = append(notes, "memcached is version "+version+".")
	}
	if _, ok := r.Versions[Hetmcached]; ok {
		args := strings.Join(append([]string{"--device", r.Options.Device}, r.Options.HetmcachedArgs...), " ")
		notes = append(notes, fmt.Sprintf("hetmcached runs with %s, and %s with --device none.", args, NoDevice))
		if r.Options.Device == "emulated" {
			notes = append(notes, "The emulated device shares the server's CPUs and doubles its memory. No figure here is a GPU figure.")
		}
	}
	if r.Incomplete {
		notes = append(notes, "The comparison ended early; only finished workloads are shown.")
	}
	return notes
}

func (r *Results) targetSection() report.Section {
	table := report.Table{Header: []string{"workload", "hetmcached's figure", "measured", "target", "verdict"}, Labels: 2}
	met := 0
	for _, v := range r.Targets {
		relation, verdict := "≥", "MISSED"
		if v.AtMost {
			relation = "≤"
		}
		if v.Met {
			verdict = "met"
			met++
		}
		table.Rows = append(table.Rows, []string{v.Workload, v.Figure, fmt.Sprintf("%.3f", v.Measured), fmt.Sprintf("%s %.5g", relation, v.Bound), verdict})
	}
	return report.Section{Title: "Targets", Notes: []string{fmt.Sprintf("%d of %d met.", met, len(r.Targets))}, Tables: []report.Table{table}}
}

func (r *Results) speedSection() report.Section {
	o := r.Options
	section := report.Section{Title: "Speed", Notes: []string{
		fmt.Sprintf("Servers run with -m %d -t %d. Figures are medians of %d interleaved runs of %v.", o.scaled(speedMemory, 64), o.Threads, o.Reps, o.Duration),
		"Ratios are taken within each repetition, with their range in brackets. Spread is the range of throughput over its median.",
		"The null responder stores nothing. Where the client is near 100% busy, it may be the limit.",
	}}
	if r.Versions[Memcached] == "1.6.18" {
		section.Notes = append(section.Notes, "memcached 1.6.18 is several times slower on pipelined gets than current releases, which flatters ratios on those workloads.")
	}
	figures := report.Table{Labels: 2, Header: []string{
		"workload", "server", "keys/s", "spread", "÷ memcached", "÷ null", "p99 µs", "CPU ns/key", "hits", "on device", "client busy",
	}}
	workloads := report.Table{Labels: 2, Header: []string{"workload", "description"}}
	for _, row := range r.Speed {
		workloads.Rows = append(workloads.Rows, []string{row.Name, row.Description})
		label := row.Name
		for _, s := range row.Servers {
			figures.Rows = append(figures.Rows, append([]string{label}, s.cells()...))
			label = ""
		}
	}
	section.Tables = []report.Table{figures, workloads}
	if _, ok := r.Speed[0].server(Memcached); ok {
		section.Charts = append(section.Charts, r.speedBars("Throughput relative to memcached", chart.Axis{Label: "× memcached"}, func(s ServerResult) float64 {
			if s.Server == Memcached {
				return 1
			}
			return s.ThroughputRatio[Memcached].Median
		}))
	}
	section.Charts = append(section.Charts,
		r.speedBars("Throughput", chart.Axis{Label: "keys/s (log scale)", Log: true}, func(s ServerResult) float64 { return s.KeysPerSecond.Median }),
		r.speedBars("Server CPU per key (lower is better)", chart.Axis{Label: "ns (log scale)", Log: true}, func(s ServerResult) float64 { return s.CPUPerKey.Median }))
	return section
}

const absent = "-"

func (s ServerResult) cells() []string {
	ratio := func(other Server) string {
		if r, ok := s.ThroughputRatio[other]; ok {
			return fmt.Sprintf("%.2f [%.2f–%.2f]", r.Median, r.Min, r.Max)
		}
		return absent
	}
	percent := func(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }
	hits, device := absent, absent
	if s.Samples[0].Gets > 0 {
		hits = percent(s.HitRatio.Median)
	}
	if s.Server.isHetmcached() {
		device = percent(s.DeviceShare.Median)
	}
	rate := s.KeysPerSecond
	return []string{
		string(s.Server), chart.Compact(rate.Median), percent((rate.Max - rate.Min) / rate.Median), ratio(Memcached), ratio(Null),
		fmt.Sprintf("%.0f", s.P99.Median), fmt.Sprintf("%.0f", s.CPUPerKey.Median), hits, device, percent(s.ClientBusy.Median),
	}
}

// speedBars relies on every workload having run on the same servers.
func (r *Results) speedBars(title string, axis chart.Axis, value func(ServerResult) float64) chart.Bars {
	bars := chart.Bars{Title: title, Y: axis, Series: make([]chart.BarSeries, len(r.Speed[0].Servers))}
	for _, row := range r.Speed {
		bars.Groups = append(bars.Groups, row.Name)
		for i, s := range row.Servers {
			bars.Series[i] = chart.BarSeries{Name: string(s.Server), Values: append(bars.Series[i].Values, value(s))}
		}
	}
	return bars
}

func (r *Results) latencySection() report.Section {
	lines := func(title string, value func(LatencyPoint) float64) chart.Line {
		line := chart.Line{Title: title, X: chart.Axis{Label: "offered requests/s (log scale)", Log: true}, Y: chart.Axis{Label: "µs (log scale)", Log: true}}
		for _, curve := range r.Latency {
			series := chart.Series{Name: string(curve.Server)}
			for _, p := range curve.Points {
				series.Points = append(series.Points, chart.Point{X: p.Offered, Y: value(p)})
			}
			line.Series = append(line.Series, series)
		}
		return line
	}
	longest := slices.MaxFunc(r.Latency, func(a, b LatencyCurve) int { return len(a.Points) - len(b.Points) })
	table := report.Table{Header: []string{"p50 / p99 µs at requests/s"}}
	for _, p := range longest.Points {
		table.Rows = append(table.Rows, []string{chart.Compact(p.Offered)})
	}
	for _, curve := range r.Latency {
		table.Header = append(table.Header, string(curve.Server))
		for i := range table.Rows {
			cell := absent
			if last := len(curve.Points) - 1; i == last {
				cell = "reached " + chart.Compact(curve.Points[i].RequestsPerSecond) + "/s"
			} else if i < last {
				cell = fmt.Sprintf("%.0f / %.0f", curve.Points[i].Latency.P50, curve.Points[i].Latency.P99)
			}
			table.Rows[i] = append(table.Rows[i], cell)
		}
	}
	return report.Section{
		Title: "Latency against offered load",
		Notes: []string{
			longest.Workload + ".",
			"Latency counts from when a request was due, in one run per point. Each curve ends at the first rate that its server could not sustain.",
		},
		Charts: []chart.Chart{
			lines("Median latency", func(p LatencyPoint) float64 { return p.Latency.P50 }),
			lines("99th percentile latency", func(p LatencyPoint) float64 { return p.Latency.P99 }),
		},
		Tables: []report.Table{table},
	}
}

func (u Unit) format(value float64) string {
	decimals := map[Unit]int{Items: 0, MissRatio: 4, PeakMiB: 1}
	return strconv.FormatFloat(value, 'f', decimals[u], 64)
}

func (r *Results) memorySection() report.Section {
	section := report.Section{Title: "Memory", Notes: []string{"Each figure comes from a fresh server. Items are counted by reading them back."}}
	servers := serversIn(r.Memory)
	figures := report.Table{Labels: 2, Header: []string{"workload", "figure", "-m"}}
	for _, name := range servers {
		figures.Header = append(figures.Header, string(name))
	}
	workloads := report.Table{Labels: 2, Header: []string{"workload", "description"}}
	for _, row := range r.Memory {
		cells := []string{row.Name, string(row.Unit), strconv.Itoa(row.MemoryMiB)}
		for _, name := range servers {
			cell := absent
			if value, ok := row.Values[name]; ok {
				cell = row.Unit.format(value)
			}
			cells = append(cells, cell)
		}
		figures.Rows = append(figures.Rows, cells)
		workloads.Rows = append(workloads.Rows, []string{row.Name, row.Description})
	}
	section.Tables = []report.Table{figures, workloads}
	for _, bars := range []chart.Bars{
		r.memoryBars("Items held", Items), r.memoryBars("Miss ratio (lower is better)", MissRatio), r.memoryBars("Peak resident memory", PeakMiB),
	} {
		if len(bars.Groups) > 0 {
			section.Charts = append(section.Charts, bars)
		}
	}
	return section
}

// serversIn puts the dispatch variants last, so that the servers which every
// chart shows keep their colours.
func serversIn(rows []MemoryResult) []Server {
	return slices.DeleteFunc([]Server{Hetmcached, NoDevice, Memcached, Affinity, Shared}, func(name Server) bool {
		return !slices.ContainsFunc(rows, func(row MemoryResult) bool {
			_, ok := row.Values[name]
			return ok
		})
	})
}

func (r *Results) memoryBars(title string, unit Unit) chart.Bars {
	rows := slices.DeleteFunc(slices.Clone(r.Memory), func(row MemoryResult) bool { return row.Unit != unit })
	bars := chart.Bars{Title: title, Y: chart.Axis{Label: string(unit)}}
	if unit == Items {
		bars.Y = chart.Axis{Label: "items (log scale)", Log: true}
	}
	for _, row := range rows {
		bars.Groups = append(bars.Groups, row.Name)
	}
	// Checks with the same unit run on the same servers.
	for _, name := range serversIn(rows) {
		series := chart.BarSeries{Name: string(name)}
		for _, row := range rows {
			series.Values = append(series.Values, row.Values[name])
		}
		bars.Series = append(bars.Series, series)
	}
	return bars
}

package compare

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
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
		page.Sections = append(page.Sections, checkSection("Memory", "Each figure comes from a fresh server. Items are counted by reading them back.", r.Memory))
	}
	if len(r.Stalls) > 0 {
		page.Sections = append(page.Sections, checkSection("Stalls", "The longest that a second client waits for a reply, in one run on a fresh server.", r.Stalls))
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
		notes = append(notes, "hetmcached runs with "+args+".")
		if path := r.IO[Hetmcached]; path != "" {
			notes = append(notes, "Its network path is "+path+".")
		}
		if r.Options.Device == "emulated" {
			notes = append(notes, "The emulated device shares the server's CPUs and doubles its memory. No figure here is a GPU figure.")
		}
	}
	if version, ok := r.Versions[Baseline]; ok {
		notes = append(notes, strings.TrimSpace("The baseline reports version "+version+" "+strings.Join(r.Options.BaselineArgs, " "))+".")
	}
	if r.Incomplete {
		notes = append(notes, "The comparison ended early; only finished workloads are shown.")
	}
	return notes
}

func (r *Results) targetSection() report.Section {
	var figures []report.Figure
	for _, v := range r.Targets {
		figures = append(figures, report.Figure{Of: v.Workload, Figure: trial.Figure{Name: v.Figure, Spread: v.Range, Target: &v.Judgement}})
	}
	return report.Verdicts("hetmcached against its targets", figures)
}

func (r *Results) speedSection() report.Section {
	o := r.Options
	section := report.Section{Title: "Speed", Notes: []string{
		fmt.Sprintf("Servers run with -t %d. Figures are medians of %d interleaved runs of %v. CPU seconds are the server's.", o.Threads, o.Reps*max(o.Starts, 1), o.Duration),
		"Ratios are taken within each repetition. Brackets hold a median's range, at 90% confidence. Where the client is near 100% busy, it may be the limit.",
	}}
	if caveat := r.caveat(); caveat != "" {
		section.Notes = append(section.Notes, caveat)
	}
	figures := report.Table{Labels: 2, Header: []string{"workload", "server", "keys/s", "keys/CPU s", "p50 µs", "p99 µs", "hits", "on device", "client busy"}}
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
	if len(r.Speed[0].Servers) > 1 {
		section.Tables = slices.Insert(section.Tables, 0, r.ratioTable())
	}
	if bars, ok := r.Chart(); ok {
		section.Charts = map[string]chart.Chart{"speed": bars}
	}
	return section
}

func (r *Results) caveat() string {
	if r.Versions[Memcached] != "1.6.18" {
		return ""
	}
	return "We measured memcached 1.6.45 at 3 to 4 times the speed of 1.6.18 on small pipelined gets, so those ratios flatter us."
}

// ratioTable divides the first server's figures by each other's. It
// relies on every workload having run on the same servers.
func (r *Results) ratioTable() report.Table {
	servers := r.Speed[0].Servers
	table := report.Table{Header: []string{"workload", string(servers[0].Server) + ", keys/s"}}
	for _, other := range servers[1:] {
		table.Header = append(table.Header, "÷ "+string(other.Server), "per CPU second")
	}
	for _, row := range r.Speed {
		own := row.Servers[0]
		cells := []string{row.Name, chart.Compact(own.KeysPerSecond.Median)}
		for _, other := range servers[1:] {
			cells = append(cells, own.ThroughputRatio[other.Server].String(), own.PerCPURatio[other.Server].String())
		}
		table.Rows = append(table.Rows, cells)
	}
	return table
}

const absent = "-"

func (s ServerResult) cells() []string {
	percent := func(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }
	hits, device := absent, absent
	if s.Samples[0].Gets > 0 {
		hits = percent(s.HitRatio.Median)
	}
	if s.Server.isHetmcached() {
		device = percent(s.DeviceShare.Median)
	}
	p50 := trial.Each(s.Samples, func(s Sample) float64 { return s.Latency.P50 }).Median()
	return []string{
		string(s.Server), chart.Compact(s.KeysPerSecond.Median), chart.Compact(s.KeysPerCPUSecond.Median),
		fmt.Sprintf("%.0f", p50), fmt.Sprintf("%.0f", s.P99.Median), hits, device, percent(s.ClientBusy.Median),
	}
}

// Chart holds the first other server's speed against memcached's, if both were measured.
func (r *Results) Chart() (bars chart.Bars, ok bool) {
	bars = chart.Bars{Unit: "× memcached", Par: "memcached " + r.Versions[Memcached], Note: r.caveat()}
	for _, row := range r.Speed {
		own := row.Servers[max(0, slices.IndexFunc(row.Servers, func(s ServerResult) bool { return s.Server != Memcached }))]
		if ratio, measured := own.ThroughputRatio[Memcached]; measured && row.workload.rate == 0 {
			bars.Title = string(own.Server) + " against memcached (higher is better)"
			bars.Add(row.Name, throughput.name, ratio.Median)
			bars.Add(row.Name, "keys per second of server CPU", own.PerCPURatio[Memcached].Median)
		}
	}
	return bars, len(bars.Groups) > 0
}

func (r *Results) latencySection() report.Section {
	line := chart.Line{Title: "99th percentile latency", X: chart.Axis{Label: "offered requests/s (log scale)", Log: true}, Y: chart.Axis{Label: "µs (log scale)", Log: true}}
	table := report.Table{Header: []string{"server", "offered requests/s", "reached", "p50 µs", "p99 µs"}}
	for _, curve := range r.Latency {
		for _, p := range curve.Points {
			line.Add(string(curve.Server), p.Offered, p.Latency.P99)
			table.Rows = append(table.Rows, []string{
				string(curve.Server), chart.Compact(p.Offered), chart.Compact(p.RequestsPerSecond), fmt.Sprintf("%.0f", p.Latency.P50), fmt.Sprintf("%.0f", p.Latency.P99),
			})
		}
	}
	return report.Section{
		Title: "Latency against offered load",
		Notes: []string{
			r.Latency[0].Workload + ".",
			"Latency counts from when a request was due, in one run per point. Each curve ends at the first rate that its server could not sustain.",
		},
		Charts: map[string]chart.Chart{"latency": line},
		Tables: []report.Table{table},
	}
}

func serversIn(rows []CheckResult) []Server {
	return slices.DeleteFunc(slices.Clone(allServers), func(name Server) bool {
		return !slices.ContainsFunc(rows, func(row CheckResult) bool {
			_, ok := row.Values[name]
			return ok
		})
	})
}

func checkSection(title, note string, rows []CheckResult) report.Section {
	servers := serversIn(rows)
	figures := report.Table{Labels: 2, Header: []string{"workload", "figure"}}
	for _, name := range servers {
		figures.Header = append(figures.Header, string(name))
	}
	workloads := report.Table{Labels: 2, Header: []string{"workload", "description"}}
	for _, row := range rows {
		cells := []string{row.Name, string(row.Unit)}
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
	return report.Section{Title: title, Notes: []string{note}, Tables: []report.Table{figures, workloads}}
}

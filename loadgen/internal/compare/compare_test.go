package compare

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
)

func samplesOf(p99 float64, rates ...float64) (samples []Sample) {
	for _, rate := range rates {
		samples = append(samples, Sample{Result: driver.Result{KeysPerSecond: rate, Latency: driver.Latency{P99: p99}}, DeviceShare: 0.1})
	}
	return samples
}

func rowNamed(name string) speedWorkload {
	rows := speedWorkloads()
	return rows[slices.IndexFunc(rows, func(w speedWorkload) bool { return w.name == name })]
}

func TestRatiosArePairedByRepetition(t *testing.T) {
	row := summarise(rowNamed("sets"), map[Server][]Sample{
		Hetmcached: samplesOf(1, 20, 30, 400),
		Memcached:  samplesOf(1, 10, 100, 100),
	})
	// The ratio of the medians would be 0.3.
	if own, _ := row.server(Hetmcached); own.ThroughputRatio[Memcached] != (Spread{2, 0.3, 4}) || own.KeysPerSecond != (Spread{30, 20, 400}) {
		t.Errorf("%+v", own)
	}
}

func checkVerdicts(t *testing.T, r *Results, want ...string) {
	t.Helper()
	r.Targets = r.judge()
	var got []string
	for _, v := range r.Targets {
		got = append(got, fmt.Sprintf("%s %.4g %.4g %t", v.Workload, v.Measured, v.Bound, v.Met))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got verdicts\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	var html strings.Builder
	if err := r.Page().WriteHTML(&html); err != nil || !strings.Contains(html.String(), "MISSED") || strings.Contains(html.String(), "NaN") {
		t.Errorf("%v in\n%s", err, html.String())
	}
}

func TestSpeedVerdicts(t *testing.T) {
	samples := map[Server][]Sample{
		Hetmcached: samplesOf(13, 200), NoDevice: samplesOf(10, 400), Memcached: samplesOf(10, 100), Null: samplesOf(10, 400),
	}
	r := &Results{ServerCPUs: []int{1}, ClientCPUs: []int{0}}
	for _, name := range []string{"multiget", "pipeline", "conn1"} {
		r.Speed = append(r.Speed, summarise(rowNamed(name), samples))
	}
	checkVerdicts(t, r,
		"multiget 2 2.5 false", "multiget 0.5 0.8 false",
		"pipeline 0.5 0.45 true", "pipeline 0.5 0.8 false",
		"conn1 2 0.95 true", "conn1 1.3 1.2 false", "conn1 0.5 0.8 false")

	r.ServerCPUs, r.Speed = []int{0, 1}, r.Speed[:1]
	checkVerdicts(t, r, "multiget 0.5 0.8 false", "multiget 0.1 0.2 false")
}

func TestMemoryVerdicts(t *testing.T) {
	row := func(name string, unit Unit, own, none, memcached float64) MemoryResult {
		return MemoryResult{name, "", unit, 64, map[Server]float64{Hetmcached: own, NoDevice: none, Memcached: memcached}}
	}
	checkVerdicts(t, &Results{Memory: []MemoryResult{
		row(smallName, Items, 160, 1, 100),
		row(noLossName, Items, noLossItems-1, 1, 1),
		row(largeName, Items, 90, 1, 100),
		row(shiftName, Items, 81, 1, 0),
		row("zipf", MissRatio, 0.19, 0.2, 0.25),
		row("rss64", PeakMiB, 170, 110, 80),
	}},
		"small 1.6 1.5 true", "no-loss 1 0 false", "large 0.9 0.95 false", "shift 0.9 0.8 true",
		"zipf 0.76 1 true", "zipf 5 3 false", "rss64 170 176.8 true", "rss64 110 106.4 false")
}

func TestScannedKeysNeverRecur(t *testing.T) {
	const scanLength = 1000
	source, err := newScanTrace(scanLength)
	if err != nil {
		t.Fatal(err)
	}
	seen := map[string]int{}
	var scanned []string
	for i := range 2 * scanPeriod {
		row, _ := source.Next()
		seen[string(row.Key)]++
		if i%scanPeriod >= scanPeriod-scanLength {
			scanned = append(scanned, string(row.Key))
		}
	}
	if slices.ContainsFunc(scanned, func(key string) bool { return seen[key] != 1 }) || len(seen) > scanPeriod {
		t.Errorf("%d distinct keys; scans must be unique and the rest skewed", len(seen))
	}
}

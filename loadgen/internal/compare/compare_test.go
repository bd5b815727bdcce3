package compare

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// samplesOf has each rate five times, which is enough for a verdict.
func samplesOf(p99 float64, rates ...float64) (samples []Sample) {
	for _, rate := range slices.Repeat(rates, 5) {
		samples = append(samples, Sample{Result: driver.Result{KeysPerSecond: rate, Latency: driver.Latency{P99: p99}}, DeviceShare: 0.1, CPUPerKey: 1e9 / rate})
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
	if own := row.Servers[0]; own.ThroughputRatio[Memcached] != (trial.Series{2, 0.3, 4}).Spread() || own.KeysPerSecond != (trial.Series{30, 20, 400}).Spread() {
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
	for _, name := range []string{"multiget", "pipelined", "conn1"} {
		r.Speed = append(r.Speed, summarise(rowNamed(name), samples))
	}
	checkVerdicts(t, r,
		"multiget 2 2.5 false", "multiget 0.5 0.95 false",
		"pipelined 0.5 0.45 true", "pipelined 0.5 0.95 false",
		"conn1 2 0.95 true", "conn1 1.3 1.2 false", "conn1 0.5 0.95 false")

	r.ServerCPUs, r.Speed = []int{0, 1}, r.Speed[:1]
	checkVerdicts(t, r, "multiget 0.1 0.2 false", "multiget 0.5 0.95 false")
}

func TestBaselineAndPortableVerdicts(t *testing.T) {
	samples := map[Server][]Sample{
		Hetmcached: samplesOf(1, 120), Portable: samplesOf(1, 110), Baseline: samplesOf(1, 100), Memcached: samplesOf(1, 100),
	}
	r := &Results{ServerCPUs: []int{1}, ClientCPUs: []int{0}, Speed: []SpeedResult{summarise(rowNamed("sets"), samples), summarise(rowNamed("crowd"), samples)}}
	checkVerdicts(t, r, "sets 1.2 2 false", "sets 1.2 1.43 false",
		"crowd 1.2 1.25 false", "crowd 1.1 1 true", "crowd 1.2 0.95 true", "crowd 1.1 0.95 true")

	r.IO = map[Server]string{Hetmcached: "portable"}
	if v := r.judge()[2]; v.Bound != 1 || !v.Met {
		t.Errorf("without io_uring: %+v", v)
	}
}

func TestARangeAcrossTheTargetIsInconclusive(t *testing.T) {
	samples := map[Server][]Sample{Hetmcached: samplesOf(1, 190, 210, 220), Memcached: samplesOf(1, 100, 100, 100)}
	r := &Results{ServerCPUs: []int{1}, Speed: []SpeedResult{summarise(rowNamed("churn"), samples)}}
	if v := r.judge()[0]; v.Met || v.Verdict != trial.Inconclusive {
		t.Errorf("%+v", v)
	}
}

func TestCheckVerdicts(t *testing.T) {
	checks := slices.Concat(memoryChecks(), Options{}.stallChecks(), []check{{name: "trace", unit: MissRatio, target: trial.AtMost(1.01), isTrace: true}})
	row := func(name string, own, none, memcached float64) CheckResult {
		c := checks[slices.IndexFunc(checks, func(c check) bool { return c.name == name })]
		values := map[Server]float64{Hetmcached: own, NoDevice: none, Memcached: memcached}
		result := CheckResult{Name: name, Unit: c.unit, MemoryMiB: c.setup.memory, Values: values, target: c.target, isTrace: c.isTrace}
		if c.unit == PeakMiB || name == "held-10" {
			result.Peaks = values
		}
		return result
	}
	checkVerdicts(t, &Results{Memory: []CheckResult{
		row("held-10", 170, 107, 100),
		row("held-32", 180, 1, 100),
		row("no-loss", 1, 0, 0),
		row(largeName, 90, 1, 100),
		row(shiftName, 81, 1, 0),
		row("zipf", 0.19, 0.2, 0.25),
		row("rss64", 170, 110, 80),
		row("idle", 21, 0, 6),
		row("trace", 0.4, 0, 0.5),
		row("trace", 0.6, 0, 0.5),
	}, Stalls: []CheckResult{row("stall-flush", 9, 0, 4)}},
		"held-10 1.7 1.75 false", "held-10 107 106.4 false", "held-32 1.8 1.75 true", "no-loss 1 0 false", "large 0.9 0.95 false", "shift 0.9 0.8 true",
		"zipf 0.76 1 true", "zipf 5 3 false", "rss64 170 176.8 true", "rss64 110 106.4 false", "idle 21 20 false",
		"trace 0.8 1.01 true", "trace 1.2 1.01 false", "stall-flush 9 10 true", "traces 0.9798 0.93 false")
}

func TestOnlyMemcachedsRareRefusalsAreExcused(t *testing.T) {
	for _, tc := range []struct {
		name    Server
		counts  driver.Counts
		excused bool
	}{
		{Memcached, driver.Counts{Requests: 100, Errors: 1, NoMemory: 1}, true},
		{Memcached, driver.Counts{Requests: 100, Errors: 2, NoMemory: 2}, false},
		{Memcached, driver.Counts{Requests: 1000, Errors: 2, NoMemory: 1}, false},
		{Hetmcached, driver.Counts{Requests: 1000, Errors: 1, NoMemory: 1}, false},
	} {
		if err := (&instance{name: tc.name}).fault(tc.counts); (err == nil) != tc.excused {
			t.Errorf("%+v: %v", tc, err)
		}
	}
}

func TestScannedKeysNeverRecur(t *testing.T) {
	const scanLength = 1000
	source, err := newScanTrace(1_000_000, scanLength)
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

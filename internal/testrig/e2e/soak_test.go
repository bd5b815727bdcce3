package e2e

import (
	"context"
	"flag"
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"
)

var soak = flag.Duration("soak", 0, "how long TestSoak runs; it is skipped without this")

const mib = 1 << 20

// memoryBound is the promised peak RSS with a device, in MiB.
func memoryBound(megabytes int) float64 { return 2*1.1*float64(megabytes) + 36 }

func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("run with: go test ./internal/testrig/e2e -run Soak -soak 10m -timeout 15m -v")
	}
	s := Start(t, "-m", "64")
	goroutines := s.Scrape()["go_goroutines"]

	ctx, cancel := context.WithTimeout(t.Context(), *soak)
	defer cancel()
	var tally Tally
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer cancel()
		tally, err = Traffic{Addr: s.Addr, Clients: 16, Keys: 40_000, MaxValue: mib}.Run(ctx)
	}()
	var resident []float64
	for tick := time.Tick(*soak / 60); ctx.Err() == nil; <-tick {
		resident = append(resident, s.Scrape()["process_resident_memory_bytes"]/mib)
	}
	if <-done; err != nil {
		t.Fatal(err)
	}
	t.Logf("%d requests, %d hits checked, no wrong value", tally.Requests, tally.Hits)

	// The first third is left for filling the cache and the buffers.
	third := len(resident) / 3
	middle, last := median(resident[third:2*third]), median(resident[2*third:])
	t.Logf("resident MiB: %.1f in the middle third, %.1f in the last, %.1f at most", middle, last, slices.Max(resident))
	if last > middle+3 || slices.Max(resident) > memoryBound(64) || middle == 0 {
		t.Errorf("memory is not flat and under %.0f MiB: %.1f", memoryBound(64), resident)
	}

	Eventually(t, fmt.Sprintf("goroutines to return to %.0f", goroutines), func() bool { return s.Scrape()["go_goroutines"] <= goroutines })
	series := s.Scrape()
	series["steals"] = series[`hetm_steals_total{side="cpu"}`] + series[`hetm_steals_total{side="device"}`]
	for _, name := range []string{
		"memcached_items_evicted_total", "memcached_items_reclaimed_total", "steals",
		`hetm_commits_total{side="cpu"}`, `hetm_commits_total{side="device"}`,
	} {
		t.Logf("%s: %.0f", name, series[name])
		if series[name] == 0 {
			t.Errorf("the soak never caused %s", name)
		}
	}
	s.Stop(syscall.SIGTERM)
}

func median(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// BenchmarkPeakMemory reports the peak RSS of a full, scraped cache with 100
// busy connections, beside the bound.
func BenchmarkPeakMemory(b *testing.B) {
	if runtime.GOOS != "linux" {
		b.Skip("reads the peak from /proc")
	}
	for _, megabytes := range []int{64, 1024} {
		for _, device := range []string{"emulated", "none"} {
			b.Run(fmt.Sprintf("m=%d/device=%s", megabytes, device), func(b *testing.B) {
				s := Start(b, "-m", strconv.Itoa(megabytes), "--device", device)
				ctx, cancel := context.WithTimeout(b.Context(), 3*time.Minute)
				defer cancel()
				failed := make(chan error, 1)
				go func() {
					defer cancel()
					_, err := Traffic{Addr: s.Addr, Clients: 100, Keys: 100 * megabytes, MaxValue: mib}.Run(ctx)
					failed <- err
				}()
				// A megabyte holds about a thousand of these items.
				for ctx.Err() == nil && s.Scrape()["memcached_items_evicted_total"] < float64(200_000+500*megabytes) {
					time.Sleep(time.Second)
				}
				timedOut := ctx.Err()
				cancel()
				if err := <-failed; err != nil || timedOut != nil {
					b.Fatal(err, timedOut)
				}
				kib, _ := strconv.ParseFloat(regexp.MustCompile(`VmHWM:\s+(\d+)`).FindStringSubmatch(Read(b, fmt.Sprintf("/proc/%d/status", s.PID())))[1], 64)
				bound := memoryBound(megabytes)
				if device == "none" {
					bound -= 1.1 * float64(megabytes)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(kib/1024, "peak-MiB")
				b.ReportMetric(bound, "bound-MiB")
			})
		}
	}
}

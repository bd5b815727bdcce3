package main

import (
	"os"
	"runtime"
	"runtime/metrics"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

func TestGarbageAllowance(t *testing.T) {
	for live, want := range map[uint64]int{0: 200, 1 << 20: 200, 4 << 20: 100, 7 << 20: 10, 1 << 30: 10} {
		if got := gcPercent(live); got != want {
			t.Errorf("with %d bytes live: %d%%, want %d%%", live, got, want)
		}
	}
}

func TestCollectorFollowsTheHeap(t *testing.T) {
	percent := func() uint64 {
		runtime.GC()
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	paceCollector(0)
	ballast := make([]byte, 2*heapFloor)
	e2e.Eventually(t, "the allowance to shrink", func() bool { return percent() == minGCPercent })
	runtime.KeepAlive(ballast)
	e2e.Eventually(t, "the allowance to grow", func() bool { return percent() > minGCPercent })
}

func TestOperatorsTuningWins(t *testing.T) {
	for setting, want := range map[string]float64{"GOGC=": maxGCPercent, "GOGC=300": 300, "GOMEMLIMIT=1GiB": 100} {
		cmd := e2e.Command(t, "--device", "none")
		cmd.Env = append(os.Environ(), "GOGC=", "GOMEMLIMIT=", setting)
		if got := e2e.Serve(t, cmd).Scrape()["go_gc_gogc_percent"]; got != want {
			t.Errorf("with %s the collector runs at %v%%", setting, got)
		}
	}
}

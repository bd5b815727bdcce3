package paper

import (
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// timeWaited is how long this process's threads were ready but had no CPU, plus
// what a hypervisor took from the machine. It is zero without Linux's /proc.
// CPU time alone cannot tell a side that was idle from one that was kept waiting.
func timeWaited() (total time.Duration) {
	number := func(path string, field int) time.Duration {
		text, _ := os.ReadFile(path) // a thread may have ended
		fields := strings.Fields(string(text))
		if field >= len(fields) {
			return 0
		}
		n, _ := strconv.ParseInt(fields[field], 10, 64)
		return time.Duration(n)
	}
	threads, _ := filepath.Glob("/proc/self/task/*/schedstat")
	for _, path := range threads {
		total += number(path, 1)
	}
	const stolenField, tick = 8, 10 * time.Millisecond
	return total + number("/proc/stat", stolenField)*tick*2/time.Duration(max(2, runtime.NumCPU()))
}

// lineRoundTrip times a cache line's way to another core and back, in
// nanoseconds, or returns zero if no second core answered. A hypervisor moves
// its CPUs nearer and farther apart, and every two-sided figure follows.
func lineRoundTrip() float64 {
	const trips, done = 500, -1
	if runtime.NumCPU() < 2 {
		return 0
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	var ball atomic.Int64
	defer ball.Store(done)
	go func() {
		for n := int64(0); n != done; n = ball.Load() {
			if n%2 == 1 {
				ball.CompareAndSwap(n, n+1)
			}
		}
	}()
	began := time.Now()
	deadline := began.Add(5 * time.Millisecond)
	for n := int64(0); n <= 2*trips; n += 2 {
		if n == 2 { // the other side is awake
			began = time.Now()
		}
		ball.Store(n + 1)
		for spins := 1; ball.Load() != n+2; spins++ {
			if spins%4096 == 0 && time.Now().After(deadline) {
				return 0
			}
		}
	}
	return float64(time.Since(began)) / trips
}

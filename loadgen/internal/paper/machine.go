package paper

import (
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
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

// allocated is the bytes that this process has ever taken from the Go heap.
func allocated() uint64 {
	total := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(total)
	return total[0].Value.Uint64()
}

// sharingOneCore reports whether two busy threads do little more than one, as two
// hyperthreads do. A hypervisor may pair its CPUs that way for minutes at a time.
func sharingOneCore() bool {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	const tries, apart = 3, 1.5
	for range tries {
		alone, other := arithmeticRate(), make(chan float64)
		go func() { other <- arithmeticRate() }()
		if arithmeticRate()+<-other > apart*alone {
			return false
		}
	}
	return true
}

// arithmeticRate keeps all of a core's adders busy for a moment.
func arithmeticRate() float64 {
	var a, b, c, d, e, f, laps uint64
	began := time.Now()
	for ; time.Since(began) < 2*time.Millisecond; laps++ {
		for i := range uint64(10_000) {
			a, b, c, d, e, f = a+i^7, b^i+5, c+a, d^b, f+3^i, e-i^9
		}
	}
	runtime.KeepAlive(a + b + c + d + e + f)
	return float64(laps) / time.Since(began).Seconds()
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

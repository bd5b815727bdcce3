package main

import (
	"cmp"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// The replicas are outside the Go heap, and Go's default would double all that
// is inside it. Instead the heap may reach heapFloor, or a tenth more than what
// is live. That is a proportion and not a memory limit: 10,000 connections
// outgrow any limit small enough to matter, and the collector would never pause.
const (
	heapFloor    = 8 << 20
	minGCPercent = 10
	// The runtime's own smallest heap is 4 MiB scaled by the percentage.
	maxGCPercent = 100 * heapFloor / (4 << 20)
)

// tuneRuntime keeps the Go heap small, unless the operator has tuned it.
func tuneRuntime(profiling bool) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		paceCollector(0)
	}
	if !profiling {
		runtime.MemProfileRate = 0
	}
}

// gcPercent moves in steps, because every change stops the world.
func gcPercent(live uint64) int {
	percent := int(100*heapFloor/max(live, 1)) - 100
	return min(max(percent-percent%minGCPercent, minGCPercent), maxGCPercent)
}

// paceCollector runs again after each collection, which frees the object made here.
func paceCollector(previous int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := gcPercent(live[0].Value.Uint64())
	if percent != previous {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new(*byte), paceCollector, percent)
}

// spareProcessors adds one of Go's processors for each of the server's loops, and
// returns how many threads that is. A loop can then sleep in the kernel and keep
// its processor, which is the cheapest way to wait. It comes after the cache has
// sized itself by the cores.
func spareProcessors(threads int) int {
	cores := runtime.GOMAXPROCS(0)
	threads = cmp.Or(threads, cores)
	runtime.GOMAXPROCS(cores + min(threads, runtime.NumCPU()))
	return threads
}

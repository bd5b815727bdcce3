package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// gcPercent lets garbage reach a quarter of what is live, and at least 1 MiB.
// The replicas are outside the heap and requests allocate nothing, so little is
// live and collections are rare. A proportion is used rather than a memory
// limit: 10,000 connections outgrow any limit small enough to matter, and the
// collector would then run without pause.
const gcPercent = 25

// tuneRuntime keeps the Go heap small, unless the operator has tuned it.
func tuneRuntime(profiling bool) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(gcPercent)
	}
	if !profiling {
		runtime.MemProfileRate = 0
	}
}

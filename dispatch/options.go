package dispatch

import (
	"cmp"
	"fmt"
	"runtime"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// Mode decides which side runs a request that both could.
type Mode string

// The dispatch modes.
const (
	// Adaptive is Affinity plus stealing in both directions, and migration of
	// work that keeps failing on the device. It rests a device that is measured
	// to lower throughput, and tries it again now and then.
	Adaptive Mode = "adaptive"
	// Affinity sends each request to its home side and never steals. Only what
	// the device cannot commit goes to the CPU.
	Affinity Mode = "affinity"
	// Shared puts everything on SHAREDQ: the worst case for conflicts.
	Shared Mode = "shared"
)

// Options tunes a dispatcher. The zero value of every field picks its default.
type Options struct {
	// Device is the other side. With none, everything runs on the CPU.
	Device hetm.Device
	// Mode is Adaptive by default.
	Mode Mode
	// Workers bounds the CPU side's parallelism. The default is GOMAXPROCS.
	Workers int
	// MinBatch is the fewest requests that Adaptive hands to the device; the
	// CPU steals anything smaller. The default is 8.
	MinBatch int
	// MaxBatch is the most requests in one launch. The default is 1024, except
	// that a hetm.Pipeline gets as many as it finishes within BatchLatency.
	MaxBatch int
	// BatchLatency is the ceiling on the time from forming a batch to its final
	// results, where MaxBatch is left to it. The default is 5 ms.
	BatchLatency time.Duration
	// OnHealth is called with the cause when the device is lost, and with nil
	// when it is back. It must not block.
	OnHealth func(cause error)
}

const (
	maxWorkers   = 1024
	defaultBatch = 1024
)

func (o Options) resolve() (Options, error) {
	o.Mode = cmp.Or(o.Mode, Adaptive)
	o.Workers = cmp.Or(o.Workers, runtime.GOMAXPROCS(0))
	if _, ok := o.Device.(hetm.Pipeline); ok && o.MaxBatch == 0 {
		o.MaxBatch = hetm.MaxCalls
	}
	o.MaxBatch = cmp.Or(o.MaxBatch, defaultBatch)
	o.BatchLatency = cmp.Or(o.BatchLatency, 5*time.Millisecond)
	o.MinBatch = cmp.Or(o.MinBatch, min(8, o.MaxBatch))
	switch {
	case o.Mode != Adaptive && o.Mode != Affinity && o.Mode != Shared:
		return o, fmt.Errorf("unknown dispatch mode %q: use adaptive, affinity or shared", o.Mode)
	case o.Workers < 1 || o.Workers > maxWorkers:
		return o, fmt.Errorf("%d CPU workers: use 1 to %d", o.Workers, maxWorkers)
	case o.MaxBatch < 1 || o.MaxBatch > hetm.MaxCalls:
		return o, fmt.Errorf("largest batch of %d: use 1 to %d", o.MaxBatch, hetm.MaxCalls)
	case o.MinBatch < 1 || o.MinBatch > o.MaxBatch:
		return o, fmt.Errorf("smallest batch of %d: use 1 to the largest, %d", o.MinBatch, o.MaxBatch)
	case o.BatchLatency < 0:
		return o, fmt.Errorf("batch latency of %v: use a positive time", o.BatchLatency)
	}
	return o, nil
}

package paper

import (
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// Sample is one timed run of a trial. Commits are final ones.
type Sample struct {
	Seconds       float64 `json:"seconds"`
	CPUSeconds    float64 `json:"cpu_seconds"` // of the whole process
	CPUCommits    uint64  `json:"cpu_commits"`
	DeviceCommits uint64  `json:"device_commits"`
	CPUSteals     uint64  `json:"cpu_steals"`
	DeviceSteals  uint64  `json:"device_steals"`

	Rounds          uint64 `json:"rounds"`
	RoundsAborted   uint64 `json:"rounds_aborted"`
	RoundsCut       uint64 `json:"rounds_cut"`
	Batches         uint64 `json:"batches"`
	Calls           uint64 `json:"calls"`
	DeviceConflicts uint64 `json:"device_conflicts"` // among kernel threads
	DeviceDiscarded uint64 `json:"device_discarded"`
	DeviceCapacity  uint64 `json:"device_capacity"`
	BytesToDevice   uint64 `json:"bytes_to_device"`
	BytesToHost     uint64 `json:"bytes_to_host"`
	// LogOverflows counts batches of synthetic CPU transactions that left the logs full.
	LogOverflows uint64 `json:"log_overflows,omitempty"`

	Execute  float64 `json:"execute_seconds"`
	Validate float64 `json:"validate_seconds"`
	Merge    float64 `json:"merge_seconds"`
	Blocked  float64 `json:"blocked_seconds"`
}

// stopwatch times a run.
type stopwatch struct {
	began time.Time
	cpu   time.Duration
}

func startStopwatch() stopwatch { return stopwatch{time.Now(), processTime()} }

func (w stopwatch) stop() Sample {
	return Sample{Seconds: time.Since(w.began).Seconds(), CPUSeconds: (processTime() - w.cpu).Seconds()}
}

func processTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on a bad argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// note records what a region did between two snapshots.
func (s *Sample) note(from, to hetm.Stats) {
	s.Rounds, s.RoundsAborted = to.Rounds-from.Rounds, to.RoundsAborted-from.RoundsAborted
	s.RoundsCut = to.RoundsCut - from.RoundsCut
	s.Batches, s.Calls = to.Batches-from.Batches, to.Calls-from.Calls
	s.DeviceConflicts = to.DeviceConflicts - from.DeviceConflicts
	s.DeviceDiscarded = to.DeviceDiscarded - from.DeviceDiscarded
	s.DeviceCapacity = to.DeviceCapacity - from.DeviceCapacity
	s.BytesToDevice, s.BytesToHost = to.BytesToDevice-from.BytesToDevice, to.BytesToHost-from.BytesToHost
	s.Execute, s.Validate = (to.ExecuteTime - from.ExecuteTime).Seconds(), (to.ValidateTime - from.ValidateTime).Seconds()
	s.Merge, s.Blocked = (to.MergeTime - from.MergeTime).Seconds(), (to.BlockedTime - from.BlockedTime).Seconds()
}

// quotient is zero where it is undefined, because JSON has no NaN.
func quotient[N uint64 | float64](a, b N) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

func (s Sample) commits() uint64       { return s.CPUCommits + s.DeviceCommits }
func (s Sample) throughput() float64   { return quotient(float64(s.commits()), s.Seconds) }
func (s Sample) kernelRate() float64   { return quotient(float64(s.DeviceCommits), s.Execute) }
func (s Sample) cores() float64        { return quotient(s.CPUSeconds, s.Seconds) }
func (s Sample) deviceShare() float64  { return quotient(s.DeviceCommits, s.commits()) }
func (s Sample) stealShare() float64   { return quotient(s.DeviceSteals, s.DeviceCommits) }
func (s Sample) abortedShare() float64 { return quotient(s.RoundsAborted, s.Rounds) }
func (s Sample) lostShare() float64    { return quotient(s.DeviceDiscarded+s.DeviceCapacity, s.Calls) }
func (s Sample) roundMillis() float64  { return quotient(1000*s.Seconds, float64(s.Rounds)) }
func (s Sample) executing() float64    { return quotient(s.Execute, s.Seconds) }
func (s Sample) validating() float64   { return quotient(s.Validate, s.Seconds) }
func (s Sample) merging() float64      { return quotient(s.Merge, s.Seconds) }
func (s Sample) blocked() float64      { return quotient(s.Blocked, s.Seconds) }

// commitRate is the share of the device's attempts that committed.
func (s Sample) commitRate() float64 {
	return quotient(s.DeviceCommits, s.DeviceCommits+s.DeviceConflicts+s.DeviceDiscarded)
}

// reps is a figure in each repetition.
type reps []float64

func (r reps) combine(other reps, op func(a, b float64) float64) reps {
	result := make(reps, min(len(r), len(other)))
	for i := range result {
		result[i] = op(r[i], other[i])
	}
	return result
}

func (r reps) over(other reps) reps { return r.combine(other, quotient[float64]) }

func (r reps) plus(other reps) reps {
	return r.combine(other, func(a, b float64) float64 { return a + b })
}

func (r reps) apply(f func(float64) float64) reps {
	return r.combine(r, func(a, _ float64) float64 { return f(a) })
}

func (r reps) median() float64 {
	if len(r) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(r))
	return (sorted[(len(r)-1)/2] + sorted[len(r)/2]) / 2
}

// geometricMean averages several figures within each repetition.
func geometricMean(figures []reps) reps {
	product := figures[0]
	for _, r := range figures[1:] {
		product = product.combine(r, func(a, b float64) float64 { return a * b })
	}
	return product.apply(func(v float64) float64 { return math.Pow(v, 1/float64(len(figures))) })
}

// highest returns the figure whose median is highest.
func highest(figures []reps) reps {
	best := figures[0]
	for _, r := range figures {
		if r.median() > best.median() {
			best = r
		}
	}
	return best
}

package paper

import (
	"time"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Sample is one timed run of a trial. Commits are final ones.
type Sample struct {
	Seconds       float64 `json:"seconds"`
	CPUSeconds    float64 `json:"cpu_seconds"`    // of the whole process
	Waited        float64 `json:"waited_seconds"` // for a core, over all threads
	SharedCore    bool    `json:"shared_core"`    // its two CPUs were threads of one core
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
	cpu, waited time.Duration
	began       time.Time
}

func startStopwatch() stopwatch {
	return stopwatch{waited: timeWaited(), cpu: trial.ProcessTime(), began: time.Now()}
}

func (w stopwatch) stop() Sample {
	return Sample{Seconds: time.Since(w.began).Seconds(), CPUSeconds: (trial.ProcessTime() - w.cpu).Seconds(), Waited: (timeWaited() - w.waited).Seconds()}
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

func (s Sample) commits() uint64       { return s.CPUCommits + s.DeviceCommits }
func (s Sample) throughput() float64   { return trial.Quotient(float64(s.commits()), s.Seconds) }
func (s Sample) cores() float64        { return trial.Quotient(s.CPUSeconds, s.Seconds) }
func (s Sample) deviceShare() float64  { return trial.Quotient(s.DeviceCommits, s.commits()) }
func (s Sample) stealShare() float64   { return trial.Quotient(s.DeviceSteals, s.DeviceCommits) }
func (s Sample) abortedShare() float64 { return trial.Quotient(s.RoundsAborted, s.Rounds) }
func (s Sample) lostShare() float64 {
	return trial.Quotient(s.DeviceDiscarded+s.DeviceCapacity, s.Calls)
}
func (s Sample) roundMillis() float64 { return trial.Quotient(1000*s.Seconds, float64(s.Rounds)) }
func (s Sample) executing() float64   { return trial.Quotient(s.Execute, s.Seconds) }
func (s Sample) validating() float64  { return trial.Quotient(s.Validate, s.Seconds) }
func (s Sample) merging() float64     { return trial.Quotient(s.Merge, s.Seconds) }
func (s Sample) blocked() float64     { return trial.Quotient(s.Blocked, s.Seconds) }

// commitRate is the share of the device's attempts that committed.
func (s Sample) commitRate() float64 {
	return trial.Quotient(s.DeviceCommits, s.DeviceCommits+s.DeviceConflicts+s.DeviceDiscarded)
}

// starved reports whether the run had to share its cores with something else.
func (s Sample) starved() bool { return s.SharedCore || s.Waited > 0.1*s.Seconds }

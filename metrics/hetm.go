package metrics

import (
	"math"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

func (out sink) setup(s *Source) {
	if s.Dispatch != "" {
		out.gauge("hetm_dispatch_info", "Always 1, labelled with --dispatch.", "mode").add(1, string(s.Dispatch))
	}
	if s.MemoryNeeded > 0 {
		out.gauge("hetm_memory_needed_bytes", "Resident memory that the flags will need once the cache is full.").add(float64(s.MemoryNeeded))
	}
	if s.MemoryAllowed > 0 {
		out.gauge("hetm_memory_allowed_bytes", "The least of the cgroup's limit and the machine's memory, at the start.").add(float64(s.MemoryAllowed))
	}
}

func (out sink) dispatch(s *dispatch.Stats) {
	out.counter("hetm_commits_total", "Key operations finally committed.", "side").
		count(s.CPUCommits, "cpu").count(s.DeviceCommits, "device")
	out.counter("hetm_steals_total", "Commits of operations taken from the other side's queue.", "side").
		count(s.CPUSteals, "cpu").count(s.DeviceSteals, "device")
	out.counter("hetm_device_retries_total", "Operations launched again after an abort.").count(s.DeviceRetries)
	out.counter("hetm_migrations_total", "Times a partition's kind of work moved to a side.", "to").
		count(s.Migrations, "cpu").count(s.MigrationReturns, "device")
	out.counter("hetm_migrated_requests_total", "Operations that migration sent to the CPU.").count(s.MigratedRequests)
	out.gauge("hetm_batch_limit", "The most operations that the next launch may have.").add(float64(s.BatchLimit))
	out.counter("hetm_back_offs_total", "Times adaptive dispatch rested a device that was lowering throughput.").count(s.BackOffs)
	out.gauge("hetm_queue_depth", "Operations waiting.", "queue").
		add(float64(s.CPUQ), "cpu").add(float64(s.GPUQ), "gpu").add(float64(s.SharedQ), "shared")
}

func (out sink) batches(s *dispatch.Stats, calls uint64) {
	desc := prometheus.NewDesc("hetm_batch_size", "Operations in each launch on the device.", nil, nil)
	out.histogram(desc, s.BatchSizes[:], func(bucket int) float64 { return math.Ldexp(1, 2*bucket) }, float64(calls))
}

func (out sink) region(s *hetm.Stats) {
	out.counter("hetm_rounds_total", "Rounds ended.").count(s.Rounds)
	out.counter("hetm_rounds_aborted_total", "Rounds that discarded any work.").count(s.RoundsAborted)
	out.counter("hetm_rounds_cut_total", "Rounds that early validation ended.").count(s.RoundsCut)
	out.counter("hetm_rounds_fenced_total", "Rounds that held CPU writes back so that the device could commit.").count(s.RoundsFenced)
	out.counter("hetm_merge_overlaps_total", "Copies back that ran beside the next round's first batch.").count(s.Overlaps)
	out.counter("hetm_snapshot_reads_total", "Device operations that committed without validation.").count(s.SnapshotReads)
	out.counter("hetm_aborts_total", "Attempts aborted by a conflict on their own side, for capacity, or by a round.", "side", "cause").
		count(s.CPUConflicts, "cpu", "conflict").count(s.CPUCapacity, "cpu", "capacity").count(s.CPUDiscarded, "cpu", "round").
		count(s.DeviceConflicts, "device", "conflict").count(s.DeviceCapacity, "device", "capacity").count(s.DeviceDiscarded, "device", "round")
	out.counter("hetm_hardware_commits_total", "CPU transactions that committed in hardware.").count(s.HardwareCommits)
	out.counter("hetm_hardware_disturbed_total", "Hardware attempts aborted by an interrupt, a page fault or a system call.").count(s.CPUDisturbed)
	out.counter("hetm_serial_transactions_total", "CPU transactions that ran in the serial fall-back.").count(s.CPUSerial)
	out.counter("hetm_cpu_writes_total", "CPU commits that wrote.").count(s.CPUWrites)
	out.counter("hetm_cpu_round_writes_total", "CPU writes that were validated against speculative device work.").count(s.CPURoundWrites)
	contests := prometheus.NewDesc("hetm_round_contest_writes", "CPU writes that a round met beside its speculative work, if any.", nil, nil)
	out.histogram(contests, s.Contests[:], func(bucket int) float64 { return math.Ldexp(1, 2*bucket) }, float64(s.CPURoundWrites))
	out.counter("hetm_phase_seconds_total", "Time spent in each phase of rounds.", "phase").
		add(s.ExecuteTime.Seconds(), "execute").add(s.ValidateTime.Seconds(), "validate").add(s.MergeTime.Seconds(), "merge")
	out.counter("hetm_cpu_blocked_seconds_total", "Time that the CPU side was held still for rounds.").add(s.BlockedTime.Seconds())
	pauses := prometheus.NewDesc("hetm_cpu_pause_seconds", "Each time that all CPU workers were held, for a round or a serial transaction.", nil, nil)
	out.histogram(pauses, s.Pauses[:], func(bucket int) float64 { return math.Ldexp(1, 2*bucket) / 1e6 }, s.PauseTime.Seconds())
	out.counter("hetm_catch_ups_failed_total", "Times the CPU wrote faster than the device could catch up.").count(s.CatchUpsFailed)
	out.counter("hetm_device_wasted_seconds_total", "Kernel time spent on work that was discarded.").add(s.WastedTime.Seconds())
	out.counter("hetm_batches_pipelined_total", "Batches started while another was in flight.").count(s.Pipelined)
	out.counter("hetm_device_launches_total", "OpenCL kernels launched.").count(s.DeviceLaunches)
	out.counter("hetm_device_waits_total", "Times the host waited to read from an OpenCL device.").count(s.DeviceWaits)
	out.counter("hetm_device_work_items_total", "OpenCL work-items that batches ended on.").count(s.DeviceWorkItems)
	out.gauge("hetm_device_widest_launch", "The most OpenCL work-items in one launch of operations.").add(float64(s.DeviceWidest))
	out.counter("hetm_bus_bytes_total", "Bytes that crossed the bus.", "to").
		count(s.BytesToDevice, "device").count(s.BytesToHost, "host")
}

// device is left out when there is none, so that hetm_device_up == 0 always means a fault.
func (out sink) device(name string, s *hetm.Stats) {
	out.gauge("hetm_device_up", "1 while the device answers.", "device").flag(s.DeviceUp, name)
	out.counter("hetm_device_faults_total", "Times the device failed or hung.", "device").count(s.DeviceFaults, name)
}

func (out sink) deviceInfo(s *Source) {
	if s.DeviceName != "" {
		// A driver chooses the name, and a label that is not UTF-8 would fail the scrape.
		out.gauge("hetm_device_info", "Always 1, labelled with the chosen device.", "kind", "name").add(1, s.DeviceKind, strings.ToValidUTF8(s.DeviceName, "?"))
	}
	if s.DeviceMemory > 0 {
		out.gauge("hetm_device_memory_bytes", "The memory that an OpenCL device reports.").add(float64(s.DeviceMemory))
	}
}

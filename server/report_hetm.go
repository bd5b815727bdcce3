package server

import (
	"strconv"

	"github.com/hetmcached/hetmcached/cache"
)

// hetmStatistics is "stats hetm": every counter of the dispatcher and the region.
func hetmStatistics(s cache.Stats) []statistic {
	d, r := &s.Dispatch, &s.Region
	list := []statistic{
		{"cpu_commits", d.CPUCommits},
		{"device_commits", d.DeviceCommits},
		{"cpu_steals", d.CPUSteals},
		{"device_steals", d.DeviceSteals},
		{"device_retries", d.DeviceRetries},
		{"migrations", d.Migrations},
		{"migration_returns", d.MigrationReturns},
		{"migrated_requests", d.MigratedRequests},
		{"back_offs", d.BackOffs},
		{"cpuq", uint64(d.CPUQ)},
		{"gpuq", uint64(d.GPUQ)},
		{"sharedq", uint64(d.SharedQ)},
		{"rounds", r.Rounds},
		{"rounds_aborted", r.RoundsAborted},
		{"rounds_cut", r.RoundsCut},
		{"rounds_fenced", r.RoundsFenced},
		{"overlaps", r.Overlaps},
		{"batches", r.Batches},
		{"batches_pipelined", r.Pipelined},
		{"batch_limit", uint64(d.BatchLimit)},
		{"calls", r.Calls},
		{"snapshot_reads", r.SnapshotReads},
		{"cpu_conflicts", r.CPUConflicts},
		{"cpu_capacity", r.CPUCapacity},
		{"cpu_disturbed", r.CPUDisturbed},
		{"hardware_commits", r.HardwareCommits},
		{"cpu_serial", r.CPUSerial},
		{"cpu_discarded", r.CPUDiscarded},
		{"cpu_writes", r.CPUWrites},
		{"cpu_round_writes", r.CPURoundWrites},
		{"device_conflicts", r.DeviceConflicts},
		{"device_capacity", r.DeviceCapacity},
		{"device_discarded", r.DeviceDiscarded},
		{"execute_us", uint64(r.ExecuteTime.Microseconds())},
		{"validate_us", uint64(r.ValidateTime.Microseconds())},
		{"merge_us", uint64(r.MergeTime.Microseconds())},
		{"blocked_us", uint64(r.BlockedTime.Microseconds())},
		{"pause_us", uint64(r.PauseTime.Microseconds())},
		{"catch_ups_failed", r.CatchUpsFailed},
		{"wasted_us", uint64(r.WastedTime.Microseconds())},
		{"bytes_to_device", r.BytesToDevice},
		{"bytes_to_host", r.BytesToHost},
		{"device_launches", r.DeviceLaunches},
		{"device_waits", r.DeviceWaits},
		{"device_work_items", r.DeviceWorkItems},
		{"device_widest_launch", r.DeviceWidest},
		{"device_up", oneIf(r.DeviceUp)},
		{"device_faults", r.DeviceFaults},
	}
	for i, n := range d.BatchSizes {
		bound := strconv.Itoa(1 << (2 * i))
		if i == len(d.BatchSizes)-1 {
			bound = "max"
		}
		list = append(list, statistic{"batches_up_to_" + bound, n})
	}
	for i, n := range r.Contests {
		bound := strconv.Itoa(1 << (2 * i))
		if i == len(r.Contests)-1 {
			bound = "max"
		}
		list = append(list, statistic{"contests_up_to_" + bound, n})
	}
	for i, n := range r.Pauses {
		bound := strconv.Itoa(1<<(2*i)) + "us"
		if i == len(r.Pauses)-1 {
			bound = "max"
		}
		list = append(list, statistic{"pauses_up_to_" + bound, n})
	}
	return list
}

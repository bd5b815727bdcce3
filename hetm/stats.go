package hetm

import "time"

// Stats is a snapshot of a region's counters. All but DeviceUp only grow.
type Stats struct {
	Rounds        uint64 // rounds ended
	RoundsAborted uint64 // rounds that discarded any work, on either side
	RoundsCut     uint64 // rounds that early validation ended before their time
	RoundsFenced  uint64 // rounds that held CPU writes back so the device could commit
	Overlaps      uint64 // copies back that ran beside the next round's first batch
	Batches       uint64 // batches launched
	Pipelined     uint64 // those started while another was in flight
	Calls         uint64 // calls in those batches
	SnapshotReads uint64 // calls that committed at once, needing no validation

	CPUConflicts    uint64 // CPU attempts aborted by another CPU transaction
	CPUCapacity     uint64 // CPU attempts that wrote too much to stay optimistic
	CPUDisturbed    uint64 // hardware attempts aborted by an interrupt, a page fault or a system call
	HardwareCommits uint64 // CPU transactions that committed in hardware, under TSX
	CPUSerial       uint64 // CPU transactions that ran in the serial fall-back
	CPUDiscarded    uint64 // speculative CPU commits lost to the device
	CPUWrites       uint64 // CPU commits that wrote
	// CPURoundWrites counts those that were validated against
	// speculative device work: those that could have cost the device a round.
	CPURoundWrites uint64
	// Contests[i] counts the rounds that met at most 4^i of those commits and more
	// than 4^(i-1); the last bucket also takes everything above.
	Contests [7]uint64

	DeviceConflicts uint64 // device attempts aborted by another kernel thread
	DeviceCapacity  uint64 // calls that the device could not run
	DeviceDiscarded uint64 // speculative device commits lost to the CPU or a fault

	ExecuteTime  time.Duration // kernels running
	ValidateTime time.Duration // logs shipped, validated and applied
	MergeTime    time.Duration // device writes gathered, copied back and applied
	BlockedTime  time.Duration // the CPU held still for a round
	WastedTime   time.Duration // the part of ExecuteTime spent on discarded calls

	// Pauses[i] counts the pauses of the CPU, for a round or for a transaction
	// that ran alone, of at most 4^i microseconds and more than 4^(i-1); the last
	// bucket also takes everything longer.
	Pauses    [10]uint64
	PauseTime time.Duration // the sum of those pauses

	CatchUpsFailed uint64 // times the CPU wrote faster than the device could catch up

	BytesToDevice uint64 // logs, stale blocks and batches sent over the bus
	BytesToHost   uint64 // results and outboxes received

	// As in Counters.
	DeviceLaunches, DeviceWaits, DeviceWorkItems, DeviceWidest uint64

	DeviceUp     bool   // a device is attached and answering
	DeviceFaults uint64 // times it failed or hung
}

// Stats returns the region's counters. It never waits for the device.
func (r *Region) Stats() Stats {
	var s Stats
	if d := r.driver.Load(); d != nil {
		d.statsMu.Lock()
		s = d.published
		d.statsMu.Unlock()
		t := d.device.Counters()
		s.BytesToDevice, s.BytesToHost, s.DeviceConflicts = t.BytesToDevice, t.BytesToHost, t.Conflicts
		s.DeviceLaunches, s.DeviceWaits, s.DeviceWorkItems, s.DeviceWidest = t.Launches, t.Waits, t.WorkItems, t.Widest
	}
	for i := range s.Pauses {
		s.Pauses[i] = r.gate.pauses[i].Load()
	}
	s.PauseTime = time.Duration(r.gate.pauseTime.Load())
	s.CPUConflicts = r.conflicts.Load()
	s.CPUCapacity = r.capacity.Load()
	s.CPUDisturbed = r.disturbed.Load()
	for _, w := range r.gate.all() {
		s.CPUWrites += w.log.updates.Load()
		if g, ok := w.guest.(*tsx); ok {
			s.HardwareCommits += g.commits.Load()
		}
	}
	s.CPUSerial = r.serials.Load()
	s.CPUDiscarded = r.discarded.Load()
	return s
}

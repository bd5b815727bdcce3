package dispatch

// Stats is a snapshot of a dispatcher's counters. Requests are counted once,
// when they finally commit.
type Stats struct {
	CPUCommits    uint64 // requests that committed on the CPU
	DeviceCommits uint64 // and on the device
	CPUSteals     uint64 // CPU commits of requests stolen from GPUQ
	DeviceSteals  uint64 // device commits of requests whose home is the CPU, under Adaptive
	DeviceRetries uint64 // requests launched again after an abort

	Migrations       uint64 // times a partition's kind of work moved to the CPU
	MigrationReturns uint64 // times it moved back
	MigratedRequests uint64 // requests that migration sent to the CPU
	BackOffs         uint64 // times Adaptive rested the device, because it was costing throughput

	CPUQ, GPUQ, SharedQ int // requests waiting now

	BatchLimit int // the most requests that the next launch may have; 0 before the first

	// BatchSizes[i] counts launches of at most 4^i requests and more than
	// 4^(i-1); the last bucket also takes everything larger.
	BatchSizes [8]uint64
}

// Stats returns the dispatcher's counters.
func (d *Dispatcher[J]) Stats() Stats {
	d.governor.mu.Lock()
	backOffs := d.governor.account.backOffs
	d.governor.mu.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.stats
	s.BackOffs = backOffs
	for i := range d.seats {
		s.CPUCommits += d.seats[i].commits.Load()
		s.CPUSteals += d.seats[i].steals.Load()
	}
	s.MigratedRequests = d.history.migrated.Load()
	s.CPUQ, s.GPUQ, s.SharedQ = d.cpuQ.requests, d.gpuQ.requests, d.sharedQ.requests
	return s
}

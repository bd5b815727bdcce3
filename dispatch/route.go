package dispatch

// route picks the queue for what is left of a job, and sets its offer.
func (d *Dispatcher[J]) route(j *Job[J]) *queue[J] {
	j.offer, j.needsDevice = j.offer[:0], false
	if !d.up.Load() {
		return &d.cpuQ
	}
	adaptive := d.opts.Mode == Adaptive
	// Adaptive never makes a request wait for a batch to fill, nor for a bulk
	// copy, nor for a device that could only run on the core that is idle now.
	willing := !adaptive || d.parallel && !j.served && j.left >= d.opts.MinBatch
	if !willing && !d.kernelOnly {
		return &d.cpuQ
	}
	homed := d.makeOffer(j, d.opts.Mode == Shared)
	if adaptive && !j.needsDevice && (!willing || len(j.offer) < d.opts.MinBatch || !d.caughtUp()) {
		j.offer = j.offer[:0]
	}
	switch {
	case len(j.offer) == 0:
		return &d.cpuQ
	case homed && d.opts.Mode != Shared:
		return &d.gpuQ
	default:
		return &d.sharedQ
	}
}

// caughtUp reports whether the device could start now; if not, it gets ready.
func (d *Dispatcher[J]) caughtUp() bool {
	if d.region.Behind() {
		d.region.Wake()
		return false
	}
	return true
}

// offerToThief lets the device take a job that must wait in CPUQ, once.
func (d *Dispatcher[J]) offerToThief(j *Job[J]) {
	if d.opts.Mode == Adaptive && d.parallel && !j.robbed && d.up.Load() {
		d.makeOffer(j, true)
	}
}

func (d *Dispatcher[J]) worthStealing() bool { return d.cpuQ.offered >= d.opts.MinBatch }

// makeOffer lists the requests that the device may run now, and reports whether
// any has its home there. One that stays behind keeps the rest of its lane back.
func (d *Dispatcher[J]) makeOffer(j *Job[J], anyHome bool) (homed bool) {
	j.offer, j.blocked = j.offer[:0], laneSet{}
	if d.opts.Mode == Adaptive && j.visit.history == nil {
		j.visit = d.history.visit()
	}
	migrated := uint64(0)
	for i := range j.Requests {
		r := &j.Requests[i]
		if j.done[i] {
			continue
		}
		k := &d.kinds[r.Kind]
		switch {
		case j.blocked.has(r.Lane):
			continue
		case k.CPU == nil:
			j.needsDevice = true
		case k.Kernel == nil || r.onlyCPU || r.Home == CPU && !anyHome:
			j.blocked.add(r.Lane)
			continue
		case j.visit.migrates(r) && d.history.reserve(&j.migrating):
			r.onlyCPU = true
			migrated++
			j.blocked.add(r.Lane)
			continue
		}
		homed = homed || r.Home == Device
		j.offer = append(j.offer, int32(i))
	}
	if migrated > 0 {
		d.history.migrated.Add(migrated)
	}
	return homed
}

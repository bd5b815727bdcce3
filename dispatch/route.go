package dispatch

import "slices"

// route picks the queue for what is left of a job, and sets its offer.
//
// The caller of Submit has other work, so under Adaptive a device that takes its
// share of the job steals the rest too. That costs one trip between the cores for
// twice the requests, and leaves no line of the job that both of them write.
func (d *Dispatcher[J]) route(j *Job[J], submitting bool) *queue[J] {
	j.offer, j.needsDevice = j.offer[:0], false
	if j.cpuNext || !d.up.Load() {
		j.cpuNext = false
		return &d.cpuQ
	}
	adaptive := d.opts.Mode == Adaptive
	willing := !adaptive || d.wantsDevice(j)
	if !willing && !j.kernelOnly {
		return &d.cpuQ
	}
	homed := d.makeOffer(j, d.opts.Mode == Shared || adaptive && submitting && j.hasDeviceShare())
	if adaptive && !j.needsDevice && (!willing || len(j.offer) < d.opts.MinBatch) {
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

func (j *Job[J]) hasDeviceShare() bool {
	return slices.ContainsFunc(j.Requests, func(r Request) bool { return r.Home != CPU })
}

func (j *Job[J]) leftForDevice() bool {
	var left uint64
	for i, done := range j.done {
		left |= bit(j.Requests[i].Home != CPU) &^ bit(done)
	}
	return left != 0
}

// wantsDevice is Adaptive's first look at a job. It never makes a request wait
// for a batch to fill, nor for a bulk copy, nor for a busy device while a worker
// is idle, nor for a device that could only run on the core that is idle now.
func (d *Dispatcher[J]) wantsDevice(j *Job[J]) bool {
	return d.parallel && !j.served && j.left >= d.opts.MinBatch && d.governor.allows() &&
		(!d.deviceBusy.Load() || d.freeSeat(j) == nil) && d.caughtUp()
}

// caughtUp reports whether the device could start now; if not, it gets ready.
func (d *Dispatcher[J]) caughtUp() bool {
	if d.region.Lag() > 0 {
		d.region.Wake()
		return false
	}
	return true
}

// lagPerRequest is how many bytes of catching up cost about as much as one
// request that the device could have taken off the CPU.
const lagPerRequest = 128

// offerToThief lets the device take a job that must wait in CPUQ, once.
//
// A device that lags is brought up to date for this only when the chances it has
// missed add up to the cost, so that a brief queue does not start a bulk copy.
func (d *Dispatcher[J]) offerToThief(j *Job[J]) {
	if d.opts.Mode != Adaptive || !d.parallel || j.robbed || !d.up.Load() || !d.governor.allows() {
		return
	}
	if lag := d.region.Lag(); lag == 0 {
		d.makeOffer(j, true)
	} else if d.missed.Add(int64(j.left))*lagPerRequest >= lag {
		d.missed.Store(0)
		d.region.Wake()
	}
}

func (d *Dispatcher[J]) worthStealing() bool { return d.cpuQ.offered >= d.opts.MinBatch }

// makeOffer lists the requests that the device may run now, and reports whether
// any has its home there. One that stays behind keeps the rest of its lane back.
func (d *Dispatcher[J]) makeOffer(j *Job[J], anyHome bool) (homed bool) {
	if d.opts.Mode == Adaptive && j.visit.history == nil {
		j.visit = d.history.visit()
	}
	if !anyHome && !j.kernelOnly && !j.leftForDevice() {
		j.offer = j.offer[:0]
		return false
	}
	offer, n := slices.Grow(j.offer[:0], len(j.Requests))[:len(j.Requests)], 0
	if whole, homed := j.goesWhole(anyHome); whole {
		for i := range offer {
			offer[i] = int32(i)
		}
		j.offer = offer
		return homed
	}
	j.blocked = laneSet{}
	var atHome, migrated uint64
	// Homes are random, so the usual path decides with bits, not branches.
	for i := range j.Requests {
		r, k := &j.Requests[i], &d.kinds[j.Requests[i].Kind]
		done, stays := bit(j.done[i]), j.blocked.bit(r.Lane)
		if k.CPU == nil {
			j.needsDevice = j.needsDevice || done|stays == 0
		} else {
			stays |= bit(r.onlyCPU) | bit(r.Home == CPU)&^bit(anyHome)
			if j.visit.migrates(r) && done|stays == 0 && d.history.reserve(&j.migrating) {
				r.onlyCPU, stays = true, 1
				migrated++
			}
		}
		j.blocked.or(r.Lane, stays&^done)
		goes := 1 &^ (stays | done)
		atHome |= goes & bit(r.Home == Device)
		offer[n] = int32(i)
		n += int(goes)
	}
	j.offer = offer[:n]
	if migrated > 0 {
		d.history.migrated.Add(migrated)
	}
	return atHome != 0
}

// goesWhole reports whether nothing keeps any request from the device, which is usual.
func (j *Job[J]) goesWhole(anyHome bool) (whole, homed bool) {
	if j.kernelOnly || j.visit.history != nil {
		return false, false
	}
	var homes Side
	for i := range j.Requests {
		r := &j.Requests[i]
		if homes |= r.Home; r.onlyCPU || j.done[i] {
			return false, false
		}
	}
	return anyHome || homes&CPU == 0, homes&Device != 0
}

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

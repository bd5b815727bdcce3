package hetm

import (
	"fmt"
	"time"
)

// staleStep is how much of the host's replica one cut copies, and so bounds the
// pause that it needs.
const staleStep = 256 << 10

// reconcile gives the device every CPU write committed so far, and rolls back
// the device's work wherever they conflict. The terms, if any, bind every CPU
// transaction that it leaves out.
func (d *driver) reconcile(t *terms) error {
	r := d.region
	if t == nil && r.clock.Load() == d.shipped && !r.behind() {
		return nil
	}
	// The CPU runs on between steps, unless it dirties blocks faster than they ship.
	patience := 2 + 2*int(r.Lag())/staleStep
	wasPaused := d.paused()
	for step, complete := 0, false; !complete; step++ {
		if step == patience {
			d.pause()
		}
		complete = d.cut(t)
		err := d.ship(func(conflicts Partitions) (discard, keep Partitions) {
			return tied(conflicts, &d.round.tally), 0
		})
		if err != nil {
			return err
		}
	}
	if !wasPaused {
		d.resume()
	}
	return nil
}

// arbitrate is reconcile for a round that the CPU may lose. The CPU is paused.
//
// The host needs no shadow. Where the CPU loses, the device's replica already
// holds the wanted state, so the lines that the CPU wrote there ride back with
// the merge.
func (d *driver) arbitrate() error {
	d.cut(nil)
	var cpu tally
	d.region.workersMu.Lock()
	for _, w := range d.region.workers {
		if w.holding.terms == d.round.terms {
			cpu.merge(&w.holding.tally)
		}
	}
	d.region.workersMu.Unlock()
	return d.ship(func(conflicts Partitions) (discard, keep Partitions) {
		discard, d.round.cpuLost = d.referee.decide(conflicts, &cpu, &d.round.tally)
		return discard, d.round.cpuLost
	})
}

// cut takes all workers' logs at one instant, and a step's worth of stale
// blocks. It reports whether that is everything; only then does it set the terms.
func (d *driver) cut(t *terms) (complete bool) {
	r := d.region
	if r.behind() && !d.paused() {
		d.pause()
		defer d.resume()
	}
	r.workersMu.Lock()
	defer r.workersMu.Unlock()
	for _, w := range r.workers {
		w.log.mu.Lock()
		d.log = w.log.drain(d.log)
	}
	now := r.clock.Load()
	if d.round.tally.touched != 0 {
		d.stats.CPURoundWrites += now - d.shipped
		d.round.contested = d.round.contested || now != d.shipped
	}
	d.shipped = now
	if d.paused() {
		r.logs.stale.collect(&d.blocks, r.replica, d.shipped+1, staleStep)
	}
	complete = !r.behind()
	if complete && t != nil {
		r.terms.Store(t)
	}
	for _, w := range r.workers {
		w.log.mu.Unlock()
	}
	return complete
}

// ship validates and applies the cut, settling conflicts as decide says.
func (d *driver) ship(decide func(conflicts Partitions) (discard, keep Partitions)) error {
	pooled := len(d.log)
	defer func() {
		d.region.logs.recycle(d.log[:pooled])
		d.log = d.log[:0]
		d.blocks.reset()
	}()
	if len(d.blocks.Entries) > 0 {
		d.log = append(d.log, &d.blocks)
	}
	if len(d.log) == 0 {
		return nil
	}
	start := time.Now()
	var conflicts Partitions
	err := d.call(func() (err error) {
		conflicts, err = d.device.Validate(d.log)
		return err
	})
	if err != nil {
		return err
	}
	if conflicts&^d.config.allPartitions() != 0 {
		return fmt.Errorf("device found conflicts in partitions %#x of a region with %d", conflicts, d.config.Partitions)
	}
	discard, keep := decide(conflicts)
	if err := d.call(func() error { return d.device.Apply(discard, keep) }); err != nil {
		return err
	}
	d.round.discard(discard)
	d.stats.ValidateTime += time.Since(start)
	return nil
}

// backlog reports whether enough is waiting to be worth shipping before a pause.
func (d *driver) backlog() bool {
	return d.region.logs.inUse.Load() > 1 || d.region.behind()
}

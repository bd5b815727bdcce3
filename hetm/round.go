package hetm

import (
	"math/bits"
	"time"
)

// round is the device's speculative work since the replicas last agreed.
//
// A round serialises all of the CPU's transactions before all of the device's.
// That order is valid as long as the CPU wrote nothing that the device had
// already read or written, which is what validation checks. Two invariants hold
// between any two steps:
//
//   - The device's replica is the host's as of the last cut, plus the surviving
//     work of this round. A kernel therefore sees a serial state.
//   - The host's replica has none of this round's work until the merge, which
//     applies all of it while the CPU is paused. Only then are results released.
//
// A round runs as:
//
//	execute   launch batches while there are any; before each, ship the CPU's
//	          new writes and roll back the partitions they conflict with
//	validate  ship the rest, the last of it with the CPU paused
//	merge     copy the device's writes to the host, resume the CPU, release results
type round struct {
	began     time.Time
	batches   []ranBatch
	tally     tally      // of the surviving work
	lost      Partitions // where device work was discarded
	cpuLost   Partitions
	terms     *terms
	full      bool
	cpuWrites uint64 // committed while it held speculative work
	lastBatch time.Time
}

type ranBatch struct {
	*Batch
	took time.Duration
	lost Partitions // discarded after this batch ran and before the next did
}

// runRound runs one round, starting from the batch in hand.
func (d *driver) runRound() error {
	d.round.began = time.Now()
	if !d.hand.launched {
		if caughtUp, err := d.reconcile(d.referee.nextTerms()); err != nil {
			return err
		} else if !caughtUp {
			d.handBack()
			return nil
		}
		if err := d.launch(true); err != nil {
			return err
		}
	}
	if err := d.execute(); err != nil {
		return err
	}
	if d.round.tally.touched != 0 {
		if err := d.validate(); err != nil {
			return err
		}
	}
	if d.round.tally.touched != 0 {
		return d.merge()
	}
	// Only snapshot reads ran, or nothing survived.
	d.endRound()
	return nil
}

func (d *driver) execute() error {
	r, opts := &d.round, &d.region.opts
	for {
		d.admit()
		// CPU workers wait for a round with terms, so it is one batch long.
		if r.tally.touched == 0 || r.terms != nil || r.full || len(r.batches) >= d.maxBatches ||
			r.lastBatch.Sub(r.began) >= opts.RoundLength || !d.fill() {
			return nil
		}
		if !opts.NoEarlyValidation {
			if err := d.validateEarly(); err != nil {
				return err
			}
			if r.tally.touched == 0 {
				d.stats.RoundsCut++
				return nil
			}
		}
		if err := d.launch(!opts.NoEarlyValidation); err != nil {
			return err
		}
	}
}

// validateEarly ships the CPU's writes so far, while it runs on.
func (d *driver) validateEarly() error {
	if caughtUp, err := d.reconcile(nil); err != nil || caughtUp {
		return err
	}
	return d.forfeit()
}

// validate leaves the CPU paused, and the device holding all its surviving writes.
func (d *driver) validate() error {
	r := &d.round
	speculative := r.terms != nil && r.terms.speculative
	if !d.region.opts.Basic && !speculative {
		// Logs ship faster than they grow, so a few passes leave little for the pause.
		for pass := 0; pass < 3 && d.backlog() && r.tally.touched != 0; pass++ {
			if err := d.validateEarly(); err != nil {
				return err
			}
		}
		if r.tally.touched == 0 {
			return nil
		}
	}
	switch ok, err := d.lastCut(); {
	case err != nil:
		return err
	case !ok:
		return d.forfeit()
	case speculative && !r.terms.cpuWins.Load():
		return d.ship(d.arbitrate)
	}
	return d.ship(d.cpuWins)
}

// merge starts with the CPU paused.
func (d *driver) merge() error {
	start := time.Now()
	var size int
	err := d.call(func() (err error) {
		size, err = d.device.Seal()
		return err
	})
	if err != nil {
		return err
	}
	d.sealed = sealed{size, d.round.tally.touched | d.round.cpuLost}
	// A batch formed during the pause needs no new cut, and the sealed outbox is
	// out of its way: it can run while the outbox crosses the bus.
	opts := &d.region.opts
	if !opts.Basic && d.pipeline == nil && size >= opts.ChunkSize && d.round.terms == nil && !d.referee.wantsTerms(d.round.lost) &&
		!d.interrupted() && d.fill() {
		return d.copyBackBesideLaunch(start)
	}
	return d.copyBack(start)
}

// launch runs the batch in hand.
func (d *driver) launch(fresh bool) error {
	if d.hand.clearResults(); d.second != nil {
		return d.launchPair(fresh)
	}
	return d.launchBy(fresh, d.device.Launch)
}

func (d *driver) launchBy(fresh bool, launch func(*Batch, bool) (bool, error)) error {
	b := d.hand.Batch
	start := time.Now()
	var full bool
	err := d.call(func() (err error) {
		full, err = launch(b, fresh)
		return err
	})
	if err != nil {
		return err
	}
	return d.launched(start, fresh, full)
}

// launched checks the results of the batch in hand.
func (d *driver) launched(start time.Time, fresh, full bool) error {
	if err := guard(func() error { return d.verifier.results(d.hand.Batch, fresh) }); err != nil {
		return err
	}
	d.hand.ended = time.Now()
	d.hand.took, d.hand.full, d.hand.launched = d.hand.ended.Sub(start), full, true
	return nil
}

// admit makes the launched batch part of the round, and releases what is
// already final in it.
func (d *driver) admit() {
	r, h := &d.round, d.hand
	d.hand = hand{}
	d.noteLaunch(h)
	r.full, r.lastBatch, h.Full = h.full, h.ended, h.full
	speculative := false
	for i := range h.Results {
		switch res := &h.Results[i]; {
		case res.Status == Speculative && res.Touched == 0:
			res.Status = Committed // it depends on nothing in the region
		case res.Status == Speculative:
			r.tally.add(res.Touched)
			speculative = true
		case res.Status == Committed:
			d.stats.SnapshotReads++
		case res.Status == Capacity:
			d.stats.DeviceCapacity++
		}
	}
	d.feeder.Settle(h.Batch)
	if speculative {
		r.batches = append(r.batches, ranBatch{Batch: h.Batch, took: h.took})
	} else {
		d.spare = append(d.spare, h.Batch)
	}
}

// discard records that the device has rolled back some partitions.
func (r *round) discard(s Partitions) {
	if s &= r.tally.touched; s != 0 {
		r.batches[len(r.batches)-1].lost |= s
		r.lost |= s
		r.tally.forget(s)
	}
}

// endRound lets the CPU go and releases the round's results.
func (d *driver) endRound() { d.endRoundAs(Conflict) }

func (d *driver) endRoundAs(discarded Status) {
	r := &d.round
	if r.terms != nil {
		r.terms.lost = r.cpuLost
		d.region.terms.Store(nil)
		close(r.terms.decided)
	}
	d.resume()

	var lost Partitions // since the batch ran
	for i := len(r.batches) - 1; i >= 0; i-- {
		b := r.batches[i]
		lost |= b.lost
		n := 0
		for j := range b.Results {
			if res := &b.Results[j]; res.Status == Speculative {
				res.Status = Committed
				if res.Touched&lost != 0 {
					res.Status = discarded
					n++
				}
			}
		}
		d.stats.DeviceDiscarded += uint64(n)
		d.stats.WastedTime += b.took * time.Duration(n) / time.Duration(len(b.Results))
	}
	d.stats.Rounds++
	if r.cpuWrites > 0 {
		d.stats.Contests[min((bits.Len64(r.cpuWrites-1)+1)/2, len(d.stats.Contests)-1)]++
		r.cpuWrites = 0
	}
	if r.lost|r.cpuLost != 0 {
		d.stats.RoundsAborted++
	}
	if r.terms != nil && r.terms.fenced {
		d.stats.RoundsFenced++
	}
	d.publish()
	d.referee.record(r)

	for _, b := range r.batches {
		d.feeder.Settle(b.Batch)
		d.spare = append(d.spare, b.Batch)
	}
	r.tally.forget(r.tally.touched)
	r.batches, r.lost, r.cpuLost, r.terms = r.batches[:0], 0, 0, nil
}

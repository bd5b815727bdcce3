package hetm

import (
	"fmt"
	"time"

	"github.com/hetmcached/hetmcached/internal/mem"
)

const (
	// staleStep is how many bytes of stale blocks a cut takes while the CPU runs,
	// and lastStep how many may be left for the pause.
	staleStep = 256 << 10
	lastStep  = 128 << 10
	// The driver stops catching up when so many steps have not cut the lag by one.
	stepsToGain = 8
)

// reconcile gives the device every CPU write committed so far, and rolls back
// the device's work wherever they conflict. The terms, if any, bind every CPU
// transaction that it leaves out. If the CPU writes faster than the device can
// catch up, it reports false, and no kernel may run.
func (d *driver) reconcile(t *terms) (caughtUp bool, err error) {
	r := d.region
	if t == nil && !r.behind() {
		if r.logs.inUse.Load() == 0 {
			return true, nil
		}
		d.cut()
		whole := !r.behind()
		if err := d.ship(d.cpuWins); err != nil || whole {
			return whole, err
		}
	}
	if caughtUp, err = d.lastCut(); !caughtUp {
		return false, err
	}
	if t != nil {
		d.round.terms = t
		r.terms.Store(t)
	}
	d.resume()
	return true, d.ship(d.cpuWins)
}

// lastCut leaves the CPU paused, and all that the device lacks in a cut that is
// ready to ship. What is too much for one pause it first ships while the CPU
// runs. If that gains nothing it reports false, with the CPU running.
func (d *driver) lastCut() (ok bool, err error) {
	l := &d.region.logs
	for step, lagThen := 0, l.stale.bytes(); ; step++ {
		if l.stale.bytes() <= lastStep || l.phase.Load() != copying {
			d.pause()
			all := l.stale.bytes() <= lastStep && d.cutWithBlocks(2*lastStep)
			// A block cannot be taken back line by line. Filled marks them even in
			// a pause, so only the cut itself can say that it has none.
			if t := d.round.terms; t != nil && (!all || len(d.blocks.Entries) > 0) {
				t.cpuWins.Store(true)
			}
			if all {
				d.setPhase(logging)
				return true, nil
			}
			d.setPhase(copying)
			d.resume()
		}
		if len(d.log) == 0 {
			start := time.Now()
			d.cutWithBlocks(staleStep)
			d.stats.ValidateTime += time.Since(start)
		}
		if err := d.ship(d.cpuWins); err != nil {
			return false, err
		}
		d.publish()
		if step%stepsToGain == stepsToGain-1 {
			lag := l.stale.bytes()
			if lagThen-lag < staleStep || d.closed() {
				d.fallBehind()
				return false, nil
			}
			lagThen = lag
		}
	}
}

// setPhase needs the pause, so that no commit is under way in the old phase.
func (d *driver) setPhase(phase uint32) {
	if l := &d.region.logs; l.phase.Load() != phase || l.peeking.Load() {
		l.phase.Store(phase)
		l.peeking.Store(phase == copying)
	}
}

// fallBehind lets the CPU stop logging for a device that cannot keep up.
func (d *driver) fallBehind() {
	d.pause()
	d.setPhase(overflowing)
	d.resume()
	d.streaming.Store(false)
	d.fellBehind = time.Now()
	d.stats.CatchUpsFailed++
	d.publish()
}

// cut ends the logs' epoch and takes its commits, a prefix of the commit order.
func (d *driver) cut() {
	l := &d.region.logs
	side := l.epoch.Load() & 1
	l.epoch.Store(d.latest<<1 | (side ^ 1))
	for _, w := range d.region.gate.all() {
		var commits uint64
		if d.log, commits = w.log.drain(d.log, side); d.round.tally.touched != 0 {
			d.stats.CPURoundWrites += commits
			d.round.cpuWrites += commits
		}
	}
	d.restamp()
}

// restamp puts the cut's stamps after all that the device has had. The workers'
// clocks order the commits to each line, but know nothing of stale blocks.
func (d *driver) restamp() {
	if len(d.log) == 0 {
		return
	}
	first, last := ^uint64(0), uint64(0)
	for _, c := range d.log {
		first, last = min(first, c.Entries[0].Stamp), max(last, c.Entries[len(c.Entries)-1].Stamp)
	}
	d.latest = max(d.latest, last)
	offset := max(d.stamp+1, first) - first
	d.stamp = last + offset
	if offset == 0 {
		return
	}
	for _, c := range d.log {
		for i := range c.Entries {
			c.Entries[i].Stamp += offset
		}
	}
}

// cutWithBlocks adds some stale blocks to a cut, and reports whether it has all.
//
// Unless the CPU is paused their bytes may be torn, but whatever tore them is
// logged or marked anew. They are claimed before the cut and copied after it, so
// no later cut has a logged write that is older than an unlogged one in them.
func (d *driver) cutWithBlocks(budget int) (all bool) {
	b, replica := &d.blocks, d.region.replica
	b.Entries, all = d.region.logs.stale.claim(b.Entries, budget)
	d.cut()
	if len(b.Entries) == 0 {
		return all
	}
	d.stamp++
	for i := range b.Entries {
		d.hints.Ahead(i, len(b.Entries), func(j int) { mem.Hint(&d.hints, replica, int(b.Entries[j].Line)*LineSize) })
		addr, n := b.Entries[i].Bytes()
		b.Entries[i].Stamp, b.Data = d.stamp, append(b.Data, replica[addr:addr+n]...)
	}
	d.log = append(d.log, b)
	return all
}

// A verdict settles the conflicts of a cut, with the arguments of Device.Apply.
type verdict func(conflicts Partitions) (discard, keep Partitions)

func (d *driver) cpuWins(conflicts Partitions) (discard, keep Partitions) {
	return tied(conflicts, &d.round.tally), 0
}

// arbitrate is the verdict in a round that the CPU may lose. The CPU is paused.
//
// The host needs no shadow. Where the CPU loses, the device's replica already
// holds the wanted state, so the lines that the CPU wrote there ride back with
// the merge.
func (d *driver) arbitrate(conflicts Partitions) (discard, keep Partitions) {
	var cpu tally
	for _, w := range d.region.gate.all() {
		if w.holding.terms == d.round.terms {
			cpu.merge(&w.holding.tally)
		}
	}
	discard, d.round.cpuLost = d.referee.decide(conflicts, &cpu, &d.round.tally)
	return discard, d.round.cpuLost
}

// forfeit rolls back all of a round that cannot be validated.
func (d *driver) forfeit() error {
	if d.round.tally.touched == 0 {
		return nil
	}
	return d.exchange(func(Partitions) (discard, keep Partitions) { return d.round.tally.touched, 0 })
}

// ship validates and applies the cut.
func (d *driver) ship(decide verdict) error {
	if len(d.log) == 0 {
		return nil
	}
	err := d.exchange(decide)
	if len(d.blocks.Entries) > 0 {
		d.log = d.log[:len(d.log)-1]
		d.blocks.reset()
	}
	d.region.logs.recycle(d.log)
	d.log = d.log[:0]
	return err
}

func (d *driver) exchange(decide verdict) error {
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
	return d.region.logs.inUse.Load() > int64(d.region.opts.ChunkSize)
}

package paper

import (
	"cmp"
	"fmt"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

const (
	regionMiB = 600 // as in the paper
	cpuBatch  = 256
	// tickEvery keeps a region shipping logs to a device that has no work.
	tickEvery = 2 * time.Millisecond
)

// regionRig runs synthetic transactions on a region. The CPU draws from the
// lower half and the device from the upper.
type regionRig struct {
	size   int
	opts   hetm.Options
	device deviceMaker

	region     *hetm.Region
	worker     *hetm.Worker
	feeder     *feeder // nil without a device
	runs       uint64
	increments uint64 // by the CPU
}

// plainRegion has no device, so its guest is not instrumented.
func (s *session) plainRegion(guest hetm.Guest) *regionRig {
	return &regionRig{size: s.opts.scaled(regionMiB, 1), opts: hetm.Options{Guest: guest}}
}

// sharedRegion has a device, and so much room that only time ends a round.
func (s *session) sharedRegion(o hetm.Options) *regionRig {
	const shadowPerMilli = 4 << 20
	o.ShadowSize = min(max(16<<20, int(o.RoundLength.Milliseconds())*shadowPerMilli), 1<<30)
	o.LogSize = cmp.Or(o.LogSize, 1<<30) // allocated only as it is used
	o.DeviceTimeout = deviceTimeout
	return &regionRig{size: s.opts.scaled(regionMiB, 1), opts: o, device: s.device()}
}

func (r *regionRig) open() (err error) {
	if r.region, err = hetm.NewRegion(int64(r.size), r.opts); err != nil {
		return err
	}
	r.worker = r.region.NewWorker()
	if r.device != nil {
		device, err := r.device()
		if err != nil {
			return err
		}
		r.feeder = newFeeder()
		if err := r.region.Attach(device, []*hetm.Kernel{kernel}, r.feeder); err != nil {
			return err
		}
	}
	// A write to every page, shipped to the device, leaves no fault for the timed runs.
	r.worker.Irrevocably(func(tx hetm.Tx) {
		for addr := 0; addr < r.size; addr += 4096 {
			tx.Store(addr, 0)
		}
	})
	return r.drain()
}

// drain waits until the device has the CPU's logs and nothing left to do.
func (r *regionRig) drain() error {
	if r.feeder == nil {
		return nil
	}
	r.feeder.tick()
	r.region.Wake()
	_, _, fault := r.feeder.wait()
	return fault
}

func (r *regionRig) check() error {
	want := r.increments
	if r.feeder != nil {
		_, increments, _ := r.feeder.wait()
		want += increments
	}
	var sum uint64
	view := r.region.View() // exact, since nothing is running
	for addr := 0; addr < r.size; addr += wordSize {
		sum += view.Peek(addr)
	}
	if sum != want {
		return fmt.Errorf("the region sums to %d, but the committed transactions added %d", sum, want)
	}
	return r.region.Check()
}

func (r *regionRig) close() error {
	region := r.region
	r.region, r.worker, r.feeder, r.increments = nil, nil, nil, 0
	if region == nil {
		return nil
	}
	return region.Close()
}

// sides says who works in a trial.
type sides uint8

const (
	cpuSide sides = 1 << iota
	deviceSide
	bothSides = cpuSide | deviceSide
)

// regionLoad is what a trial does to a region.
type regionLoad struct {
	mix
	sides     sides
	conflicts conflicts
	// cores is one for each side that works, unless set.
	cores int
	// If set, each side calls its own between batches.
	seatCPU, seatDevice func()
}

func (s *session) onRegion(name string, r *regionRig, l regionLoad) *Trial {
	cores := 1
	if l.sides == bothSides {
		cores = 2
	}
	return s.add(name, r, cmp.Or(l.cores, cores), func(d time.Duration) (Sample, error) {
		l.seatCPU, l.seatDevice = s.seats.keepOn(s.seats.cpu), s.seats.keepOn(s.seats.device)
		if l.sides == deviceSide && l.cores > 1 {
			l.seatDevice = nil // its threads have every CPU
		}
		return r.run(l, d)
	})
}

func (r *regionRig) generator(m mix, half uint32) generator {
	words := uint32(r.size / wordSize)
	r.runs++
	g := generator{mix: m, first: half * words / 2, words: words / 2, zoneWords: words / zones, state: r.runs << 48}
	if m.counter != noCounter && half == 0 {
		const line = hetm.LineSize / wordSize
		g.first, g.words = line, g.words-line
	}
	return g
}

// contested is a transaction on one word of the device's half.
func (r *regionRig) contested() transaction {
	return transaction{first: uint32(r.size / wordSize / 2), words: 1, reads: 1, writes: 1}
}

func (r *regionRig) run(l regionLoad, d time.Duration) (Sample, error) {
	if err := r.drain(); err != nil {
		return Sample{}, err
	}
	before, watch := r.region.Stats(), startStopwatch()
	// Only from the second round on can a merge overlap the next execution.
	deadline := watch.began.Add(d)
	if l.sides&deviceSide != 0 && d > 0 {
		deadline = watch.began.Add(max(d, r.opts.RoundLength*3/2))
	}
	if l.sides&deviceSide != 0 {
		r.feeder.start(feeding{
			generator: r.generator(l.mix, 1), deadline: deadline,
			round: r.opts.RoundLength, conflicts: l.conflicts, contested: r.contested(), seat: l.seatDevice,
		})
		r.region.Wake()
	}
	var cpuCommits, deviceCommits, overflows uint64
	if l.sides&cpuSide != 0 {
		cpuCommits, overflows = r.runCPU(l, deadline)
	}
	if l.sides&deviceSide != 0 {
		deviceCommits, _, _ = r.feeder.wait() // drain reports a fault
	}
	sample := watch.stop()
	sample.note(before, r.region.Stats())
	sample.CPUCommits, sample.DeviceCommits, sample.LogOverflows = cpuCommits, deviceCommits, overflows
	return sample, r.drain()
}

// runCPU works until the device has finished, or alone until the deadline.
func (r *regionRig) runCPU(l regionLoad, deadline time.Time) (commits, overflows uint64) {
	g := r.generator(l.mix, 0)
	var batch [cpuBatch]transaction
	var done [cpuBatch]bool
	body := func(tx hetm.Tx, i int) error {
		batch[i].run(tx)
		return nil
	}
	for now, ticked := time.Now(), time.Now(); ; {
		if l.seatCPU != nil {
			l.seatCPU()
		}
		for i := range batch {
			g.next(&batch[i])
		}
		if l.conflicts.doomed > 0 && r.feeder.strikeDue(now) {
			batch[0] = r.contested()
		}
		clear(done[:])
		r.worker.Run(done[:], body)
		for i := range batch {
			r.increments += batch[i].increments()
		}
		commits += cpuBatch
		if r.region.Lag() > 0 {
			overflows++
		}
		switch now = time.Now(); {
		case l.sides == bothSides:
			if !r.feeder.busy.Load() {
				return commits, overflows
			}
		case now.After(deadline):
			return commits, overflows
		case r.feeder != nil && now.Sub(ticked) > tickEvery:
			ticked = now
			r.feeder.tick()
			r.region.Wake()
		}
	}
}

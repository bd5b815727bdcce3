package hetm

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// streamFor is how many times after its last batch the device still receives
// logs as they fill. After that they overflow into the stale set, which costs
// the CPU next to nothing, and the device catches up when it is next wanted.
const streamFor = 4

// restWhenOutrun is how long a device that could not catch up waits before it
// tries again, unless a batch needs it.
const restWhenOutrun = 100 * time.Millisecond

// driver is the goroutine that talks to the device: the paper's GPU-controller.
//
// The fields below watchdog belong to that goroutine, and to the watchdog while
// it deals with a call that hangs.
type driver struct {
	region   *Region
	device   Device
	pipeline Pipeline // the device, if it is one
	feeder   Feeder
	config   Config

	wake      chan struct{}
	checks    chan chan error
	streaming atomic.Bool
	closing   chan struct{}
	exited    chan struct{}
	closeErr  error // set before exited closes

	statsMu   sync.Mutex
	published Stats

	watchdog watchdog

	round      round
	hand       hand
	second     *Batch // formed with the one in hand, to fly behind it
	referee    referee
	verifier   verifier
	maxBatches int // in one round
	spare      []*Batch
	batches    int    // made so far
	paused     bool   // the driver owns the pause
	latest     uint64 // the highest time that a cut has had
	stamp      uint64 // the highest stamp that the device has had
	fellBehind time.Time
	log        []*Chunk // the cut being shipped
	blocks     Chunk    // its stale blocks
	inbox      Chunk
	sealed     sealed
	hints      mem.Hints
	background sync.WaitGroup
	streamed   int // shipments since the last batch
	reopened   time.Time
	retryIn    time.Duration
	stats      Stats
}

// hand is a batch that has been filled and is not yet part of a round.
type hand struct {
	*Batch
	launched, full bool
	ended          time.Time
	took           time.Duration
}

func newDriver(r *Region, device Device, feeder Feeder, config Config) *driver {
	d := &driver{
		region: r, device: device, feeder: feeder, config: config,
		wake:       make(chan struct{}, 1),
		checks:     make(chan chan error, 1),
		closing:    make(chan struct{}),
		exited:     make(chan struct{}),
		referee:    referee{policy: r.opts.Policy, patience: r.opts.Patience},
		verifier:   verifier{config: config},
		maxBatches: max(4, r.opts.ShadowSize>>17),
	}
	d.pipeline, _ = device.(Pipeline)
	d.watchdog.init(r.opts.DeviceTimeout, d.abandon)
	return d
}

func (d *driver) run() {
	defer close(d.exited)
	<-d.wake
	for {
		err := d.serve()
		if err == nil {
			d.feeder.Health(ErrClosed)
			d.closeErr = d.closeDevice()
			return
		}
		if !errors.Is(err, errHung) {
			d.abandon(err)
		}
		if !d.reopen() {
			return
		}
	}
}

// serve runs rounds until the region closes or the device fails.
func (d *driver) serve() error {
	for {
		if !d.hand.launched {
			if d.closed() && d.hand.Batch == nil {
				return nil
			}
			if err := d.betweenRounds(); err != nil {
				return err
			}
		}
		if !d.fill() {
			<-d.wake
		} else if err := d.runRound(); err != nil {
			return err
		}
	}
}

func (d *driver) betweenRounds() error {
	select {
	case reply := <-d.checks:
		difference, err := d.compare()
		if reply <- errors.Join(difference, err); err != nil {
			return err
		}
	default:
	}
	logs := &d.region.logs
	if logs.released.count.Load() > 0 {
		if err := d.release(); err != nil {
			return err
		}
	}
	if !d.region.behind() && !logs.halfFull() || time.Since(d.fellBehind) < restWhenOutrun {
		return nil
	}
	if d.streamed++; d.streamed >= streamFor {
		d.streaming.Store(false)
	}
	defer d.publish()
	_, err := d.reconcile(nil)
	return err
}

// fill reports whether there is a batch in hand, asking the feeder if need be.
func (d *driver) fill() bool {
	if d.hand.Batch == nil {
		if d.hand.Batch = d.form(); d.hand.Batch != nil && d.wantsPair() {
			d.second = d.form()
		}
	}
	return d.hand.Batch != nil
}

// form returns nil if the feeder has no work.
func (d *driver) form() *Batch {
	if len(d.spare) == 0 {
		d.spare = append(d.spare, &Batch{ID: d.batches})
		d.batches++
	}
	b := d.spare[len(d.spare)-1]
	b.reset()
	if d.feeder.Fill(b); len(b.Calls) == 0 {
		return nil
	}
	d.spare = d.spare[:len(d.spare)-1]
	return b
}

// handBack returns the batches in hand to the feeder, unrun. A hung call may still
// be using it, so it is left untouched.
func (d *driver) handBack() {
	for _, b := range [...]*Batch{d.hand.Batch, d.second} {
		if b == nil {
			continue
		}
		d.feeder.Settle(&Batch{ID: b.ID, Calls: slices.Clone(b.Calls), Input: slices.Clone(b.Input), Results: make([]Result, len(b.Calls))})
		d.spare = append(d.spare, b)
	}
	d.hand, d.second = hand{}, nil
}

func (d *driver) noteLaunch(h hand) {
	d.stats.Batches++
	d.stats.Calls += uint64(len(h.Calls))
	d.stats.ExecuteTime += h.took
	d.streamed = 0
	if !d.streaming.Load() {
		d.streaming.Store(true)
	}
}

func (d *driver) signal() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (d *driver) logFilling() {
	if d.streaming.Load() {
		d.signal()
	}
}

func (d *driver) publish() {
	d.statsMu.Lock()
	defer d.statsMu.Unlock()
	d.published = d.stats
}

func (d *driver) closed() bool {
	select {
	case <-d.closing:
		return true
	default:
		return false
	}
}

// interrupted reports whether someone is waiting for a gap between rounds.
func (d *driver) interrupted() bool {
	return len(d.checks) > 0 || d.region.logs.released.count.Load() > 0 || d.closed()
}

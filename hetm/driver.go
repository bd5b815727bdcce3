package hetm

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// streamFor is how many times after its last batch the device still receives
// logs as they fill. After that they overflow into the stale set, which costs
// the CPU next to nothing, and the device catches up when it is next wanted.
const streamFor = 4

// driver is the goroutine that talks to the device: the paper's GPU-controller.
//
// The fields below watchdog belong to that goroutine, and to the watchdog while
// it deals with a call that hangs.
type driver struct {
	region *Region
	device Device
	feeder Feeder
	config Config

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
	referee    referee
	verifier   verifier
	maxBatches int // in one round
	spare      []*Batch
	batches    int       // made so far
	pausedAt   time.Time // zero unless the driver holds the CPU paused
	shipped    uint64    // the clock at the last cut
	log        []*Chunk  // the cut being shipped
	blocks     Chunk     // its stale blocks
	inbox      Chunk
	sealed     sealed
	copying    *copyBack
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
	d.watchdog.init(r.opts.DeviceTimeout, d.abandon)
	return d
}

func (d *driver) run() {
	defer close(d.exited)
	<-d.wake
	for {
		err := d.serve()
		if err == nil {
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
		reply <- errors.Join(difference, err)
		return err
	default:
	}
	logs := &d.region.logs
	if !d.region.behind() && int(logs.inUse.Load()) < max(2, logs.limit/2) {
		return nil
	}
	if d.streamed++; d.streamed >= streamFor {
		d.streaming.Store(false)
	}
	defer d.publish()
	return d.reconcile(nil)
}

// fill reports whether there is a batch in hand, asking the feeder if need be.
func (d *driver) fill() bool {
	if d.hand.Batch != nil {
		return true
	}
	if len(d.spare) == 0 {
		d.spare = append(d.spare, &Batch{ID: d.batches})
		d.batches++
	}
	b := d.spare[len(d.spare)-1]
	b.reset()
	if d.feeder.Fill(b); len(b.Calls) == 0 {
		return false
	}
	d.spare, d.hand.Batch = d.spare[:len(d.spare)-1], b
	return true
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

func (d *driver) paused() bool { return !d.pausedAt.IsZero() }

func (d *driver) pause() {
	if !d.paused() {
		d.region.gate.pause()
		d.pausedAt = time.Now()
	}
}

func (d *driver) resume() {
	if d.paused() {
		d.region.gate.resume()
		d.stats.BlockedTime += time.Since(d.pausedAt)
		d.pausedAt = time.Time{}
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
func (d *driver) interrupted() bool { return len(d.checks) > 0 || d.closed() }

// compare returns how the replicas differ, and whether the device failed.
func (d *driver) compare() (difference, err error) {
	if err := d.reconcile(nil); err != nil {
		return nil, err
	}
	d.pause()
	if err := d.reconcile(nil); err != nil {
		return nil, err
	}
	defer d.resume()
	buf := make([]byte, staleStep)
	for addr := 0; addr < d.config.Size; addr += len(buf) {
		host := d.region.replica[addr:min(addr+len(buf), d.config.Size)]
		device := buf[:len(host)]
		if err := d.call(func() error { return d.device.Read(addr, device) }); err != nil {
			return nil, err
		}
		if bytes.Equal(host, device) {
			continue
		}
		for i := range host {
			if host[i] != device[i] {
				return fmt.Errorf("replicas differ at address %d: %#x on the host, %#x on the device", addr+i, host[i], device[i]), nil
			}
		}
	}
	return nil, nil
}

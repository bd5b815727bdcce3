package hetm

import (
	"errors"
	"fmt"
	"time"

	"github.com/hetmcached/hetmcached/internal/txset"
)

// A device's work is speculative until the host has all of it, so losing the
// device loses nothing acknowledged. Its calls go back to the feeder unrun.

var errDown = errors.New("hetm: the device is down")

// call makes one device call under the watchdog.
func (d *driver) call(f func() error) error {
	ticket := d.watchdog.enter()
	err := guard(f)
	if !d.watchdog.leave(ticket) {
		return errHung
	}
	return err
}

// guard turns a device's panic into a fault.
func guard(f func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("device panicked: %v", p)
		}
	}()
	return f()
}

// abandon gives up the open round and lets the CPU carry on alone. A hung call
// may still be using its arguments, so they are left untouched.
func (d *driver) abandon(cause error) {
	d.stats.DeviceFaults++
	d.publish() // before anyone gets a request back
	d.feeder.Health(cause)
	r := &d.round
	r.discard(r.tally.touched)
	r.cpuLost = 0
	if len(r.batches) > 0 || r.terms != nil {
		d.endRoundAs(Skipped)
	}
	d.resume()
	d.handBack()
	d.streaming.Store(false)
	d.setUp(false)
}

// How long reopen waits before each try.
const (
	shortestRetry = 50 * time.Millisecond
	longestRetry  = 2 * time.Second
)

// reopen waits for the device to work again and marks its whole replica stale.
// It reports false if the region closes first.
func (d *driver) reopen() bool {
	d.pause()
	d.setPhase(overflowing)
	d.resume()
	d.background.Wait()
	// A device that keeps failing soon after it returns must not cost a full copy each time.
	if time.Since(d.reopened) > 2*longestRetry {
		d.retryIn = 0
	}
	for {
		d.retryIn = min(max(2*d.retryIn, shortestRetry), longestRetry)
		_ = guard(d.device.Close) // it has failed already, and has been reported
		select {
		case <-d.closing:
			return false
		case <-time.After(d.retryIn):
		}
		if guard(func() error { return d.device.Open(d.config) }) != nil {
			continue
		}
		if !d.setUp(true) {
			continue
		}
		d.region.logs.stale.mark(txset.SpanOf(0, d.config.Size))
		if _, err := d.reconcile(nil); err == nil {
			d.publish()
			d.feeder.Health(nil)
			d.reopened = time.Now()
			return true
		} else if !errors.Is(err, errHung) {
			d.abandon(err)
		}
	}
}

// setUp publishes the device's health. A region that is closing does not wait
// for a device that is down, so none may come up then.
func (d *driver) setUp(up bool) bool {
	d.statsMu.Lock()
	defer d.statsMu.Unlock()
	d.stats.DeviceUp = up && !d.closed()
	d.published = d.stats
	return d.stats.DeviceUp
}

func (d *driver) up() bool {
	d.statsMu.Lock()
	defer d.statsMu.Unlock()
	return d.published.DeviceUp
}

// pollDown is how often a caller that waits for the driver asks whether it is stuck.
const pollDown = 20 * time.Millisecond

func (d *driver) requestCheck() error {
	reply := make(chan error, 1)
	for checks := d.checks; d.up(); {
		select {
		case checks <- reply:
			checks = nil
			d.signal()
		case err := <-reply:
			return err
		case <-time.After(pollDown):
		}
	}
	return errDown
}

// closeDevice counts the device as down if it takes too long, which ends the
// wait in close. It does without the watchdog: freeing a large replica may be
// slow, and is no fault to report.
func (d *driver) closeDevice() error {
	late := time.AfterFunc(d.region.opts.DeviceTimeout, func() { d.setUp(false) })
	defer late.Stop()
	return guard(d.device.Close)
}

func (d *driver) close() error {
	close(d.closing)
	d.signal()
	for {
		select {
		case <-d.exited:
			d.setUp(false)
			return d.closeErr
		case <-time.After(pollDown):
			if !d.up() {
				return nil // the driver closes the device if its call ever returns
			}
		}
	}
}

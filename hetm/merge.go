package hetm

import (
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// fetch copies the outbox to the host, and checks it before any of it is applied.
func (d *driver) fetch() error {
	if err := d.device.Fetch(&d.inbox); err != nil {
		return err
	}
	return d.sealed.check(&d.inbox, &d.config)
}

// applyInbox writes the device's work to the host's replica. The CPU is paused,
// so no transaction is running and the guest's versions need no update.
func (r *Region) applyInbox(inbox *Chunk) {
	const ahead = 16
	data := inbox.Data
	for i, e := range inbox.Entries {
		if i+ahead < len(inbox.Entries) {
			mem.Prefetch(r.replica, int(inbox.Entries[i+ahead].Line)*LineSize)
		}
		addr, n := e.Bytes()
		data = data[copy(r.replica[addr:addr+n], data):]
	}
}

// copyBack is a merge that runs beside the next round's first batch. It owns
// the pause of the CPU. Whoever claims it ends that pause: the copy, once it has
// the whole outbox, or else the handler of a fault.
type copyBack struct {
	pausedAt time.Time
	claimed  atomic.Bool
	done     chan struct{}

	// Set before done closes.
	err           error
	took, blocked time.Duration
}

// mergeOverlapped is the paper's double buffering. The batch in hand sees this
// round's writes, so its results too wait for the merge.
func (d *driver) mergeOverlapped() error {
	c := &copyBack{pausedAt: d.pausedAt, done: make(chan struct{})}
	d.copying, d.pausedAt = c, time.Time{}
	d.background.Go(func() {
		defer close(c.done)
		start := time.Now()
		c.err = guard(d.fetch)
		if c.err == nil && c.claimed.CompareAndSwap(false, true) {
			d.region.applyInbox(&d.inbox)
			d.region.gate.resume()
			c.took, c.blocked = time.Since(start), time.Since(c.pausedAt)
		}
	})
	if err := d.launch(true); err != nil {
		return err
	}
	if err := d.call(func() error { <-c.done; return c.err }); err != nil {
		return err
	}
	d.stats.Overlaps++
	d.endCopyBack()
	d.endRound()
	return nil
}

// endCopyBack reports whether the host got the round's writes. If not, it never
// will, and the pause returns to the driver.
func (d *driver) endCopyBack() (merged bool) {
	c := d.copying
	d.copying = nil
	if c.claimed.CompareAndSwap(false, true) {
		d.pausedAt = c.pausedAt
		return false
	}
	<-c.done
	d.stats.MergeTime += c.took
	d.stats.BlockedTime += c.blocked
	return true
}

package hetm

import (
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
func (d *driver) applyInbox() {
	r, entries, data := d.region, d.inbox.Entries, d.inbox.Data
	for i, e := range entries {
		d.hints.Ahead(i, len(entries), func(j int) { mem.Hint(&d.hints, r.replica, int(entries[j].Line)*LineSize) })
		addr, n := e.Bytes()
		data = data[copy(r.replica[addr:addr+n], data):]
	}
}

// copyBack gives the host the round's writes, and ends the round.
func (d *driver) copyBack(began time.Time) error {
	if err := d.call(d.fetch); err != nil {
		return err
	}
	d.applyInbox()
	d.stats.MergeTime += time.Since(began)
	d.endRound()
	return nil
}

// copyBackBesideLaunch is the paper's double buffering. The driver keeps the pause
// and the copy, and lends the batch in hand to another goroutine. That batch sees
// this round's writes, so it joins the next round only after the merge.
func (d *driver) copyBackBesideLaunch(began time.Time) error {
	b, start := d.hand.Batch, time.Now()
	b.clearResults()
	var full bool
	done := make(chan error, 1)
	d.background.Go(func() {
		done <- guard(func() (err error) {
			full, err = d.device.Launch(b, true)
			return err
		})
	})
	d.stats.Overlaps++
	if err := d.copyBack(began); err != nil {
		return err
	}
	if err := d.call(func() error { return <-done }); err != nil {
		return err
	}
	return d.launched(start, true, full)
}

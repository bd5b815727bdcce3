package hetm

// Pipeline is a Device that takes larger batches than the constants allow, and
// two at a time, so that one crosses the bus while the other runs.
//
// Its Fetch costs next to nothing, so the region does not overlap it with a launch.
type Pipeline interface {
	Device
	// Limits never change, and need no Open.
	Limits() Limits
	// Start and then Finish do what Launch does. The device may use the batch
	// from one to the other. At most two batches are started and not finished;
	// they finish in the order started, and no other method but Counters and
	// Close is called meanwhile. Their calls take effect in any order, as those
	// on different lanes do, and each batch may use all that the shadow has left.
	Start(b *Batch, fresh bool) error
	Finish(b *Batch) (full bool, err error)
}

// Limits bound a Wide batch, whose Call.Lane may have any value.
type Limits struct {
	Calls         int // at most MaxCalls
	Input, Output int // bytes; at least MaxInput and MaxOutput
	// Width is about how many calls keep the whole device busy.
	Width int
}

// Two batches fly as a pair. Both are formed before one cut, so both are fresh,
// and no log ships between them, so neither can run on work that a conflict has
// doomed. The first is settled while the second runs.

// wantsPair reports whether a second batch should follow the one just formed. CPU
// workers wait for a round with terms, so that stays one batch long.
func (d *driver) wantsPair() bool {
	return d.pipeline != nil && d.hand.More && !d.region.opts.Basic && !d.referee.wantsTerms(d.round.lost)
}

// launchPair admits the batch in hand, and leaves the second there, launched.
func (d *driver) launchPair(fresh bool) error {
	second := d.second
	second.clearResults()
	err := d.launchBy(fresh, func(first *Batch, fresh bool) (bool, error) {
		if err := d.pipeline.Start(first, fresh); err != nil {
			return false, err
		}
		if err := d.pipeline.Start(second, fresh); err != nil {
			return false, err
		}
		return d.pipeline.Finish(first)
	})
	if err != nil {
		return err
	}
	d.admit()
	d.hand.Batch, d.second = second, nil
	d.stats.Pipelined++
	return d.launchBy(fresh, func(b *Batch, _ bool) (bool, error) { return d.pipeline.Finish(b) })
}

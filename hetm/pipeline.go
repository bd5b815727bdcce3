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

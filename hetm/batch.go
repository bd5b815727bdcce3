package hetm

import "fmt"

// Limits of a batch, so that a device can size its buffers once.
const (
	MaxCalls  = 1 << 16   // calls, and also quotas
	MaxInput  = 128 << 10 // bytes of input
	MaxOutput = 128 << 10 // bytes of output; a call that would pass it has the status Capacity
	Lanes     = 1 << 12   // Call.Lane is below this
)

// Feeder supplies a region's device with work. The region calls one method at a
// time, and none may block.
type Feeder interface {
	// Fill adds waiting calls to an empty batch. Adding none ends the round, and
	// the device sleeps until Region.Wake.
	Fill(*Batch)
	// Settle hands back a batch with its results. If any is Speculative, Settle
	// is called once more, with none, when the round ends.
	Settle(*Batch)
	// Health reports the loss of the device, and with nil its return. Between
	// the two, Fill is not called. When the region closes, a device that was up
	// is lost to ErrClosed.
	Health(cause error)
}

// Batch is the calls of one launch and their results.
type Batch struct {
	// ID is a small number that no other unsettled batch has.
	ID int
	// Wide says that the batch keeps to the Limits of a Pipeline, in place of
	// MaxInput, MaxOutput and Lanes. One call still outputs at most MaxOutput.
	Wide bool
	// More is how Fill says that it left work waiting, for a second batch.
	More bool

	Calls  []Call   // in the order that their lanes keep
	Input  []byte   // each call's, at its Offset
	Quotas []uint32 // bytes of output that each group of calls may produce

	Results []Result // one for each call
	Output  []byte   // each result's, at its Offset
	Full    bool     // its launch left the shadow at least half used
}

// Call is one transaction in a batch.
type Call struct {
	Offset, Len uint32 // of its input
	Kernel      uint16 // indexes Config.Kernels
	// Lane orders calls. Those on one lane take effect in batch order. After one
	// fails, the rest are Skipped. After one is Speculative, so are the rest,
	// and they count as touching all that it touched.
	Lane uint16
	// Quota indexes Batch.Quotas, even for a call without output. A call whose
	// output does not fit what is left of its quota has the status Capacity.
	Quota uint16
}

// Result is how a call ended.
type Result struct {
	Touched     Partitions // what a Speculative call read or wrote
	Offset, Len uint32     // of its output
	Status      Status     // whether it took effect
	Aborted     bool       // the kernel aborted it: it read, but wrote nothing
}

// Status says whether a call took effect. Only a Committed call has.
type Status uint8

// The statuses.
const (
	Skipped     Status = iota // not run, or lost with the device
	Committed                 // final
	Speculative               // committed on the device; the round will decide
	Conflict                  // lost to the CPU, or to other calls too often
	Capacity                  // the device cannot run it
)

// String returns the name of the constant.
func (s Status) String() string {
	if s > Capacity {
		return fmt.Sprintf("Status(%d)", uint8(s))
	}
	return [...]string{"Skipped", "Committed", "Speculative", "Conflict", "Capacity"}[s]
}

func (b *Batch) reset() {
	b.Calls, b.Input, b.Quotas, b.Output = b.Calls[:0], b.Input[:0], b.Quotas[:0], b.Output[:0]
	b.Wide, b.More, b.Full = false, false, false
}

func (b *Batch) clearResults() { b.Results = append(b.Results[:0], make([]Result, len(b.Calls))...) }

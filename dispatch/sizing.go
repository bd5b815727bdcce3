package dispatch

import (
	"math/bits"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// sizer decides how large the next batch may be.
//
// A larger batch spreads the cost of a launch and fills more of the device, but
// all its requests wait for the whole. So the size creeps up while batches are
// full and quick, and drops when one overruns the ceiling or the shadow.
type sizer struct {
	limits  hetm.Limits
	wide    bool          // the limits are a Pipeline's
	ceiling time.Duration // 0 if the size is fixed
	least   int
	calls   int
	halved  bool // the last batch left as much again for this one

	input, output int // bytes per call: in the last batch, and smoothed
}

// leastBatch keeps a device whose launches are slow at any size from being given next to nothing.
const leastBatch = 128

// newSizer takes resolved options, and whether MaxBatch was left to its default.
func newSizer(o Options, free bool) sizer {
	s := sizer{limits: hetm.Limits{Calls: hetm.MaxCalls, Input: hetm.MaxInput, Output: hetm.MaxOutput}}
	if p, ok := o.Device.(hetm.Pipeline); ok {
		s.limits, s.wide = p.Limits(), true
	}
	s.limits.Calls = min(s.limits.Calls, o.MaxBatch)
	s.calls = s.limits.Calls
	if free && s.wide {
		s.ceiling, s.least = o.BatchLatency, min(max(leastBatch, o.MinBatch), s.calls)
		s.calls = min(max(s.limits.Width, defaultBatch, s.least), s.calls)
	}
	return s
}

// MaxBatch returns Options.MaxBatch, or the most that its default allows.
func (d *Dispatcher[J]) MaxBatch() int { return d.opts.MaxBatch }

// room is how many requests to take. It leaves a margin, since a call whose
// output does not fit goes to the CPU.
func (s *sizer) room() int {
	return min(s.calls, s.limits.Output/2/max(1, s.output), s.limits.Input/max(1, s.input))
}

// leastHalf is the smallest batch for which overlapping transfers with kernels
// pays for a second launch.
const leastHalf = 1024

// share is room, or less where what waits would better fly as a pair.
func (s *sizer) share(waiting int) int {
	if s.ceiling == 0 || s.halved || waiting < 2*leastHalf {
		s.halved = false
		return s.room()
	}
	s.halved = true
	return min(s.room(), (waiting+1)/2)
}

// learn takes a batch whose results are final, and the time since it was formed.
func (s *sizer) learn(b *hetm.Batch, took time.Duration) {
	n := len(b.Calls)
	s.input, s.output = len(b.Input)/n, (3*s.output+len(b.Output)/n)/4
	switch {
	case s.ceiling == 0:
	case took > s.ceiling:
		s.shrink(n, int(time.Duration(n)*s.ceiling/took))
	case b.Full && refused(b) > n/16:
		s.shrink(n, n-refused(b))
	case took < s.ceiling*3/4 && n >= s.calls*3/4:
		s.calls = min(s.calls+s.calls/4, s.limits.Calls)
	}
}

// shrink at most halves the size, and heeds no small batch: one slow round may
// be the machine's doing.
func (s *sizer) shrink(was, to int) {
	if was > s.least {
		s.calls = max(s.least, s.calls/2, min(s.calls, to))
	}
}

func refused(b *hetm.Batch) (n int) {
	for i := range b.Results {
		n += int(bit(b.Results[i].Status == hetm.Capacity))
	}
	return n
}

// strands gives each strand of a job a lane of its own in a wide batch, and so a
// work-item. Jobs have no order among them, so they share none.
type strands struct {
	cells []strandCell
	shift int
}

type strandCell struct {
	key  uint64 // 0 while free
	lane uint16
}

func (s *strands) reset(requests int) {
	size := bits.Len(uint(requests)) + 1
	s.cells, s.shift = append(s.cells[:0], make([]strandCell, 1<<size)...), 64-size
}

// lane returns the lane of a request's strand, which is fresh if it is the first.
func (s *strands) lane(r *Request, fresh uint16) uint16 {
	key := uint64(r.Strand)<<32 | uint64(r.Lane%hetm.Lanes) + 1
	for i := int(key * 0x9e3779b97f4a7c15 >> s.shift); ; i = (i + 1) & (len(s.cells) - 1) {
		switch c := &s.cells[i]; c.key {
		case key:
			return c.lane
		case 0:
			c.key, c.lane = key, fresh
			return fresh
		}
	}
}

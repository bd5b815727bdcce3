package paper

import (
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
)

// seating says which CPU each side has in one repetition.
//
// Two CPUs of a shared machine can differ in speed by two thirds, for minutes at a
// time. A baseline that ran on whichever the system chose could then lose to a run
// that did more. So a side alone gets the CPU that it has beside the other, and
// the two change places at each repetition. Pinning is best effort: without it the
// figures are only noisier.
type seating struct {
	cpu, device int
	all         []int // empty where threads cannot be pinned
}

func newSeating(rep int) seating {
	all, two := launch.TwoCPUs()
	return seating{two[rep%2], two[1-rep%2], all}
}

// confine moves the whole process to one CPU.
func (s seating) confine(cpu int) {
	if len(s.all) > 0 {
		_ = launch.PinSelf([]int{cpu})
	}
}

// release undoes confine.
func (s seating) release() {
	if len(s.all) > 0 {
		_ = launch.PinSelf(s.all)
	}
}

// keepOn returns a function for a side to call between its batches, which moves it
// back to its CPU. That costs about 1%, in a baseline too. A goroutine
// that had locked its thread would be slow to wake.
func (s seating) keepOn(cpu int) func() {
	var last time.Time
	return func() {
		if len(s.all) > 0 && time.Since(last) > time.Millisecond {
			_ = launch.MoveTo(cpu, s.all)
			last = time.Now()
		}
	}
}

package dispatch

import (
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
)

// seat is a CPU worker and the right to run it. A job goes back to the seat that
// it last had, so while there are enough, no two cores write the same line.
type seat struct {
	_      [hetm.LineSize]byte
	taken  atomic.Bool
	worker *hetm.Worker
	// Only whoever has the seat writes these.
	commits, steals atomic.Uint64
}

// freeSeat returns a seat that was free just now, or nil.
func (d *Dispatcher[J]) freeSeat(j *Job[J]) *seat {
	for range d.seats {
		if j.lastSeat >= len(d.seats) {
			j.lastSeat = 0
		}
		if s := &d.seats[j.lastSeat]; !s.taken.Load() {
			return s
		}
		j.lastSeat++
	}
	return nil
}

func (d *Dispatcher[J]) takeSeat(j *Job[J]) *seat {
	for {
		if s := d.freeSeat(j); s == nil || s.taken.CompareAndSwap(false, true) {
			return s
		}
	}
}

// free reports false if it has taken the seat back for a job that came meanwhile.
//
// A job counts itself as standing before its last look for a seat, and this looks
// for such jobs after freeing the seat, so one of the two finds the other.
func (d *Dispatcher[J]) free(s *seat) bool {
	s.taken.Store(false)
	return d.standing.Load() == 0 || !s.taken.CompareAndSwap(false, true)
}

// vacate passes the seat to the next job that the CPU may run, or frees it.
func (d *Dispatcher[J]) vacate(s *seat) {
	if d.standing.Load() == 0 && d.free(s) {
		return
	}
	d.mu.Lock()
	next := d.nextForCPU()
	s.taken.Store(next != nil)
	d.mu.Unlock()
	if next != nil {
		next.seat = s
		next.handBack()
	}
}

func (d *Dispatcher[J]) nextForCPU() *Job[J] {
	if d.cpuQ.head != nil {
		return d.cpuQ.take(func(*Job[J]) bool { return true })
	}
	// Nobody waits on a submitted job, so a seat given to it would stand idle.
	runnable := func(j *Job[J]) bool { return !j.needsDevice && j.notify == nil }
	if j := d.sharedQ.take(runnable); j != nil || d.opts.Mode != Adaptive {
		return j
	}
	return d.gpuQ.take(runnable)
}

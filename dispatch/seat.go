package dispatch

import (
	"cmp"
	"runtime"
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
	overtakes       int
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

// A seat that comes free is not given to a waiting job, whose goroutine would take
// longer to wake than most jobs take to run. It goes to whoever asks first, and one
// waiting job at a time is nudged to ask. So a caller that is running keeps its
// core and its warm lines, and the queue is left for the device to steal from.
const (
	// mostOvertakes is how many jobs in a row may have a seat ahead of CPUQ's first.
	mostOvertakes = 32
	// seatPolls is how long a job may look for a seat before it sleeps: about a batch's time.
	seatPolls = 50_000
)

// vacate frees a seat, or passes it to a job that has been overtaken enough.
//
// A job counts itself as standing before its last look for a seat, and this looks
// for such jobs after freeing the seat, so one of the two finds the other.
func (d *Dispatcher[J]) vacate(s *seat) {
	if d.standing.Load() > 0 {
		if s.overtakes++; s.overtakes > mostOvertakes && d.pass(s) {
			return
		}
	}
	s.taken.Store(false)
	if d.standing.Load() > 0 && !d.nudged.Load() {
		d.mu.Lock()
		d.nudge()
		d.mu.Unlock()
	}
}

func (d *Dispatcher[J]) pass(s *seat) bool {
	d.mu.Lock()
	next := d.cpuQ.take(func(*Job[J]) bool { return true })
	d.mu.Unlock()
	if s.overtakes = 0; next != nil {
		next.seat = s
		next.handBack()
	}
	return next != nil
}

// nudge wakes the next job that the CPU may run, and leaves it queued.
func (d *Dispatcher[J]) nudge() {
	if d.nudged.Load() {
		return
	}
	// Nobody waits on a submitted job.
	runnable := func(j *Job[J]) bool { return !j.needsDevice && j.notify == nil }
	j := cmp.Or(d.cpuQ.head, d.sharedQ.find(runnable))
	if j == nil && d.opts.Mode == Adaptive {
		j = d.gpuQ.find(runnable)
	}
	if j != nil {
		d.nudged.Store(true)
		j.ready <- nudged
	}
}

// sleep waits until the job has left q, and returns its seat if it has one.
func (d *Dispatcher[J]) sleep(j *Job[J], q *queue[J]) (s *seat) {
	for <-j.ready == nudged {
		d.pollSeats(j)
		d.mu.Lock()
		d.nudged.Store(false)
		isThis := func(other *Job[J]) bool { return other == j }
		if q.find(isThis) != nil {
			if s = d.takeSeat(j); s != nil {
				q.take(isThis)
			}
		}
		if d.anyFreeSeat() {
			d.nudge()
		}
		if d.mu.Unlock(); s != nil {
			return s
		}
	}
	s, j.seat = j.seat, nil
	return s
}

// pollSeats waits a little for a seat to come free, on a core that neither a
// worker, the device nor another such job needs.
func (d *Dispatcher[J]) pollSeats(j *Job[J]) {
	if d.deviceBusy.Load() || runtime.GOMAXPROCS(0) <= len(d.seats) || !d.polling.CompareAndSwap(false, true) {
		return
	}
	for i := 0; i < seatPolls && !d.anyFreeSeat() && !d.deviceBusy.Load() && len(j.ready) == 0; i++ {
	}
	d.polling.Store(false)
}

func (d *Dispatcher[J]) anyFreeSeat() bool {
	for i := range d.seats {
		if !d.seats[i].taken.Load() {
			return true
		}
	}
	return false
}

package dispatch

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// Dispatcher runs jobs on a region. It is safe for concurrent use.
//
// The CPU side has no goroutines of its own: a caller borrows one of the
// workers and runs its job itself, so an uncontended job never changes threads.
// A job goes to the device first, if at all, and then to the CPU with whatever
// is left; that order is what keeps a lane's requests in sequence.
type Dispatcher[J any] struct {
	region     *hetm.Region
	opts       Options
	kinds      []kind[J]
	cpuOnly    [256]bool // by kind: it has no kernel
	parallel   bool      // the device's goroutine can run beside a CPU worker
	kernelOnly bool      // some transaction has no CPU function
	up         atomic.Bool
	seats      []seat
	governor   governor

	_          [hetm.LineSize]byte
	standing   atomic.Int32 // callers that may be waiting for a seat
	nudged     atomic.Bool  // one of them has been told to look; written under mu
	polling    atomic.Bool
	_          [hetm.LineSize]byte
	deviceBusy atomic.Bool // written under mu
	_          [hetm.LineSize]byte
	missed     atomic.Int64 // requests not offered for stealing because the device lagged
	history    history

	// A job that finds a free seat, and is not for the device, does without mu.
	mu                  sync.Mutex
	cpuQ, gpuQ, sharedQ queue[J]
	deviceTurn          bool // who takes a shared job when both sides are idle
	stats               Stats
}

type kind[J any] struct {
	Transaction[J]
	kernel uint16
}

// New registers up to 256 transactions and attaches the device, if there is one,
// to the region. The dispatcher ends when the region is closed: a request that
// has not run by then ends with hetm.ErrClosed.
func New[J any](region *hetm.Region, o Options, transactions ...Transaction[J]) (*Dispatcher[J], error) {
	freeSize := o.MaxBatch == 0
	o, err := o.resolve()
	if err != nil {
		return nil, err
	}
	if len(transactions) > 256 {
		return nil, fmt.Errorf("%d transactions: register at most 256", len(transactions))
	}
	d := &Dispatcher[J]{region: region, opts: o, parallel: runtime.GOMAXPROCS(0) > 1}
	var kernels []*hetm.Kernel
	for i, t := range transactions {
		if t.CPU == nil && t.Kernel == nil || t.Kernel != nil && t.Encode == nil {
			return nil, fmt.Errorf("transaction %d: give it a CPU function, or a Kernel with Encode, or both", i)
		}
		if t.Kernel != nil && !slices.Contains(kernels, t.Kernel) {
			kernels = append(kernels, t.Kernel)
		}
		d.kernelOnly, d.cpuOnly[i] = d.kernelOnly || t.CPU == nil, t.Kernel == nil
		d.kinds = append(d.kinds, kind[J]{t, uint16(slices.Index(kernels, t.Kernel))})
	}
	d.history.init(len(d.kinds))
	for _, q := range []*queue[J]{&d.cpuQ, &d.gpuQ, &d.sharedQ} {
		q.places = make(chan struct{}, queueJobs)
	}
	d.seats = make([]seat, o.Workers)
	for i := range d.seats {
		d.seats[i].worker = region.NewWorker()
	}
	d.governor.init(d.totals)
	if o.Device != nil {
		d.up.Store(true)
		if err := region.Attach(o.Device, kernels, &controller[J]{Dispatcher: d, size: newSizer(o, freeSize)}); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// Run returns when every request of the job has finally committed or aborted,
// or when a CPU function returns hetm.ErrStop; it reports the first case. It
// blocks while the queue that the job needs is full.
func (d *Dispatcher[J]) Run(j *Job[J]) (finished bool) {
	d.begin(j)
	return d.Resume(j)
}

// Submit begins a job as Run does, but never blocks and runs nothing on the CPU.
//
// If it queues the job for the device it returns true, and the job is not the
// caller's to touch until ready is called. That happens exactly once, on any
// goroutine and possibly before Submit returns, when the device has had its turn
// or the job has been handed back; ready must neither block nor call the
// dispatcher. Either way, the caller then finishes the job with Resume.
func (d *Dispatcher[J]) Submit(j *Job[J], ready func()) (waiting bool) {
	d.begin(j)
	if j.left == 0 {
		return false
	}
	q := d.route(j, true)
	if q == &d.cpuQ {
		j.cpuNext = true
		return false
	}
	d.mu.Lock()
	if j.cpuNext = d.cpuMayTake(j, q) && d.freeSeat(j) != nil; j.cpuNext {
		d.noteCPUTook(q)
	} else if waiting = d.up.Load() && q.reserve(); waiting {
		j.submitted = true
		j.notify = ready
		d.pushForDevice(j, q)
	}
	d.mu.Unlock()
	if waiting {
		d.region.Wake()
	}
	return waiting
}

func (d *Dispatcher[J]) begin(j *Job[J]) {
	j.checkOwned()
	if j.owner != d {
		j.owner, j.ready = d, make(chan signal, 2)
		j.onCPU = func(tx hetm.Tx, i int) error {
			r := &j.Requests[i]
			fn := d.kinds[r.Kind].CPU
			if fn == nil {
				return d.withoutCPU(r)
			}
			err := fn(tx, j.Data, i)
			if err != nil || r.Err != nil {
				r.Err = err
				j.stopped = j.stopped || err == hetm.ErrStop //nolint:errorlint // compared by identity
			}
			return err
		}
	}
	j.done = append(j.done[:0], make([]bool, len(j.Requests))...)
	j.left, j.output, j.visit = len(j.Requests), 0, visit{}
	j.served, j.robbed, j.cpuNext = false, false, false
	var lastKind uint8
	for i := range j.Requests {
		r := &j.Requests[i]
		r.onlyCPU, r.counted, r.failures = d.cpuOnly[r.Kind], false, 0
		lastKind = max(lastKind, r.Kind)
	}
	if j.left > 0 && int(lastKind) >= len(d.kinds) {
		j.left = 0
		panic(fmt.Sprintf("dispatch: a request of kind %d, but New was given %d transactions", lastKind, len(d.kinds)))
	}
	j.kernelOnly = d.kernelOnly && slices.ContainsFunc(j.Requests, func(r Request) bool { return d.kinds[r.Kind].CPU == nil })
}

// Resume carries on with a job that Submit began or hetm.ErrStop interrupted,
// and returns as Run does.
func (d *Dispatcher[J]) Resume(j *Job[J]) (finished bool) {
	if j.checkOwned(); j.left > 0 && (j.owner != d || len(j.done) != len(j.Requests)) {
		panic("dispatch: Resume of a job that another dispatcher began, or whose requests have changed: use Run")
	}
	defer d.history.release(&j.migrating)
	for j.stopped = false; j.left > 0 && !j.stopped; {
		if s := d.await(j, d.route(j, false)); s != nil {
			d.runOnCPU(j, s)
		}
	}
	return j.left == 0
}

// await returns a seat for the job, or nil once the device has had a turn at it.
func (d *Dispatcher[J]) await(j *Job[J], q *queue[J]) *seat {
	if q == &d.cpuQ {
		if s := d.takeSeat(j); s != nil {
			return s
		}
		if d.offerToThief(j); len(j.offer) == 0 {
			d.pollSeats(j)
		}
	}
	if q != &d.gpuQ || d.opts.Mode == Adaptive {
		d.standing.Add(1)
		defer d.standing.Add(-1)
	}
	d.mu.Lock()
	s := d.seatInsteadOf(j, q)
	if s == nil && !q.reserve() {
		d.mu.Unlock()
		q.places <- struct{}{}
		d.mu.Lock()
		if s = d.seatInsteadOf(j, q); s != nil {
			<-q.places
		}
	}
	wake := true
	switch {
	case s != nil:
		d.mu.Unlock()
		return s
	case q == &d.cpuQ:
		q.push(j, j.left)
		wake = !d.deviceBusy.Load() && d.worthStealing()
	case d.up.Load():
		d.pushForDevice(j, q)
	default:
		<-q.places
		d.mu.Unlock()
		return nil
	}
	d.mu.Unlock()
	if wake {
		d.region.Wake()
	}
	return d.sleep(j, q)
}

func (d *Dispatcher[J]) pushForDevice(j *Job[J], q *queue[J]) {
	q.push(j, len(j.offer))
	d.deviceBusy.Store(true)
	d.deviceTurn = false
}

// seatInsteadOf returns a free seat, if the job should not wait in q instead.
func (d *Dispatcher[J]) seatInsteadOf(j *Job[J], q *queue[J]) (s *seat) {
	if d.cpuMayTake(j, q) {
		if s = d.takeSeat(j); s != nil {
			d.noteCPUTook(q)
		}
	}
	return s
}

// cpuMayTake decides whether an idle worker runs a job that was routed to q.
func (d *Dispatcher[J]) cpuMayTake(j *Job[J], q *queue[J]) bool {
	adaptive := d.opts.Mode == Adaptive
	switch {
	case q == &d.cpuQ:
		return true
	case j.needsDevice:
		return false
	case q == &d.gpuQ:
		return adaptive && d.deviceBusy.Load()
	}
	return d.deviceBusy.Load() || !adaptive && !d.deviceTurn
}

func (d *Dispatcher[J]) noteCPUTook(q *queue[J]) { d.deviceTurn = d.deviceTurn || q == &d.sharedQ }

// withoutCPU stands in for the CPU function of a transaction that has none.
func (d *Dispatcher[J]) withoutCPU(r *Request) error {
	if d.up.Load() {
		return hetm.ErrStop // its turn has come; the job goes back to the device
	}
	r.Err = ErrNoDevice
	return r.Err
}

func (d *Dispatcher[J]) runOnCPU(j *Job[J], s *seat) {
	defer d.vacate(s)
	if err := s.worker.TryRun(j.done, j.onCPU); err != nil {
		for i, done := range j.done {
			if !done {
				j.finish(i, err)
			}
		}
	}
	var ended, commits, steals uint64
	stealing, requests := d.opts.Mode == Adaptive && d.up.Load(), j.Requests[:len(j.done)]
	for i, done := range j.done {
		r := &requests[i]
		now := bit(done) &^ bit(r.counted)
		r.counted = done
		ended += now
		now &= bit(r.Err == nil)
		if commits += now; stealing {
			steals += now & bit(r.Home == Device) &^ bit(r.onlyCPU)
		}
	}
	j.left -= int(ended)
	mem.Publish(&s.commits, s.commits.Load()+commits)
	mem.Publish(&s.steals, s.steals.Load()+steals)
}

package dispatch

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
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
	parallel   bool // the device's goroutine can run beside a CPU worker
	kernelOnly bool // some transaction has no CPU function
	up         atomic.Bool
	missed     atomic.Int64 // requests not offered for stealing because the device lagged
	history    history

	mu                  sync.Mutex
	idle                []*hetm.Worker
	cpuQ, gpuQ, sharedQ queue[J]
	deviceBusy          bool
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
		d.kernelOnly = d.kernelOnly || t.CPU == nil
		d.kinds = append(d.kinds, kind[J]{t, uint16(slices.Index(kernels, t.Kernel))})
	}
	d.history.init(len(d.kinds))
	for _, q := range []*queue[J]{&d.cpuQ, &d.gpuQ, &d.sharedQ} {
		q.places = make(chan struct{}, queueJobs)
	}
	for range o.Workers {
		d.idle = append(d.idle, region.NewWorker())
	}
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
	q := d.route(j)
	if q == &d.cpuQ {
		j.cpuNext = true
		return false
	}
	d.mu.Lock()
	j.cpuNext = len(d.idle) > 0 && d.cpuTakes(j, q)
	if waiting = !j.cpuNext && d.up.Load() && q.reserve(); waiting {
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
	if j.ready == nil {
		j.ready = make(chan struct{}, 1)
		j.onCPU = func(tx hetm.Tx, i int) error { return d.callCPU(j, tx, i) }
	}
	j.done = append(j.done[:0], make([]bool, len(j.Requests))...)
	j.left, j.output, j.served, j.robbed, j.visit = len(j.Requests), 0, false, false, visit{}
	for i := range j.Requests {
		r := &j.Requests[i]
		r.onlyCPU, r.counted, r.failures = false, false, 0
	}
	j.cpuNext = false
}

// Resume carries on with a job that Submit began or hetm.ErrStop interrupted,
// and returns as Run does.
func (d *Dispatcher[J]) Resume(j *Job[J]) (finished bool) {
	defer d.history.release(&j.migrating)
	for j.stopped = false; j.left > 0 && !j.stopped; {
		if w := d.await(j, d.route(j)); w != nil {
			d.runOnCPU(j, w)
		}
	}
	return j.left == 0
}

// await returns a worker for the job, or nil once the device has had a turn at it.
func (d *Dispatcher[J]) await(j *Job[J], q *queue[J]) *hetm.Worker {
	if w := d.tryWorker(j, q); w != nil {
		return w
	}
	if q == &d.cpuQ {
		d.offerToThief(j)
	}
	q.places <- struct{}{}
	d.mu.Lock()
	if w := d.takeWorker(j, q); w != nil || q != &d.cpuQ && !d.up.Load() {
		d.mu.Unlock()
		<-q.places
		return w
	}
	wake := true
	if q == &d.cpuQ {
		q.push(j, j.left)
		wake = !d.deviceBusy && d.worthStealing()
	} else {
		d.pushForDevice(j, q)
	}
	d.mu.Unlock()
	if wake {
		d.region.Wake()
	}
	<-j.ready
	w := j.worker
	j.worker = nil
	return w
}

func (d *Dispatcher[J]) pushForDevice(j *Job[J], q *queue[J]) {
	q.push(j, len(j.offer))
	d.deviceBusy, d.deviceTurn = true, false
}

func (d *Dispatcher[J]) tryWorker(j *Job[J], q *queue[J]) *hetm.Worker {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.takeWorker(j, q)
}

// takeWorker returns an idle worker, if the job should not wait in q instead.
func (d *Dispatcher[J]) takeWorker(j *Job[J], q *queue[J]) *hetm.Worker {
	n := len(d.idle)
	if n == 0 || !d.cpuTakes(j, q) {
		return nil
	}
	w := d.idle[n-1]
	d.idle = d.idle[:n-1]
	return w
}

// cpuTakes decides whether an idle worker runs a job that was routed to q.
func (d *Dispatcher[J]) cpuTakes(j *Job[J], q *queue[J]) bool {
	switch {
	case q == &d.cpuQ:
	case j.needsDevice:
		return false
	case q == &d.gpuQ && (d.opts.Mode != Adaptive || !d.deviceBusy):
		return false
	case q == &d.sharedQ && (d.deviceTurn || d.opts.Mode == Adaptive) && !d.deviceBusy:
		return false
	case q == &d.sharedQ:
		d.deviceTurn = true
	}
	return true
}

func (d *Dispatcher[J]) callCPU(j *Job[J], tx hetm.Tx, i int) error {
	r := &j.Requests[i]
	fn := d.kinds[r.Kind].CPU
	if fn == nil {
		if d.up.Load() {
			return hetm.ErrStop // its turn has come; the job goes back to the device
		}
		r.Err = ErrNoDevice
		return r.Err
	}
	err := fn(tx, j.Data, i)
	if err != nil || r.Err != nil {
		r.Err = err
		j.stopped = j.stopped || err == hetm.ErrStop //nolint:errorlint // compared by identity
	}
	return err
}

func (d *Dispatcher[J]) runOnCPU(j *Job[J], w *hetm.Worker) {
	var commits, steals uint64
	defer func() { d.release(w, commits, steals) }()
	if err := w.TryRun(j.done, j.onCPU); err != nil {
		for i, done := range j.done {
			if !done {
				j.finish(i, err)
			}
		}
	}
	stealing, ended := bit(d.opts.Mode == Adaptive && d.up.Load()), 0
	for i, done := range j.done {
		r := &j.Requests[i]
		now := bit(done) &^ bit(r.counted)
		r.counted = done
		ended += int(now)
		now &= bit(r.Err == nil)
		commits += now
		steals += now & stealing & bit(r.Home == Device) &^ bit(r.onlyCPU) &^ bit(d.kinds[r.Kind].Kernel == nil)
	}
	j.left -= ended
}

// release passes the worker to the next job that the CPU may run.
func (d *Dispatcher[J]) release(w *hetm.Worker, commits, steals uint64) {
	d.mu.Lock()
	d.stats.CPUCommits += commits
	d.stats.CPUSteals += steals
	next := d.nextForCPU()
	if next == nil {
		d.idle = append(d.idle, w)
	}
	d.mu.Unlock()
	if next != nil {
		next.worker = w
		next.ready <- struct{}{}
	}
}

func (d *Dispatcher[J]) nextForCPU() *Job[J] {
	if d.cpuQ.head != nil {
		return d.cpuQ.take(func(*Job[J]) bool { return true })
	}
	if d.sharedQ.head == nil && d.gpuQ.head == nil {
		return nil
	}
	// Nobody waits on a submitted job, so a worker given to it would stand idle.
	runnable := func(j *Job[J]) bool { return !j.needsDevice && j.notify == nil }
	if j := d.sharedQ.take(runnable); j != nil || d.opts.Mode != Adaptive {
		return j
	}
	return d.gpuQ.take(runnable)
}

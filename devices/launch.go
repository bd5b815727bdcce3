package devices

import (
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
)

// launch is the device's copy of a batch.
type launch struct {
	calls   []hetm.Call
	input   []byte
	quotas  []int64
	results []hetm.Result
	output  []byte
	used    int64 // of output
	fresh   bool
	threads int
	guest   guest
	lanes   [hetm.Lanes]lane
	bound   [hetm.Lanes]bool // the lane is not as new; most are, and this is smaller
	running sync.WaitGroup
}

// lane is what the earlier calls on a lane impose on the next.
type lane struct {
	touched hetm.Partitions
	failed  bool
}

// callsPerThread is the work that pays for starting another kernel thread.
const callsPerThread = 128

// Launch runs kernel thread 0 on the calling goroutine, which the region keeps
// for the device alone, and each other thread on a new one.
func (e *emulator) Launch(b *hetm.Batch, fresh bool) (bool, error) {
	if err := e.acquire(); err != nil {
		return false, err
	}
	defer e.life.RUnlock()
	l := &e.launch
	l.load(b, fresh)
	e.link.send(callBytes*len(b.Calls) + len(b.Input) + 4*len(b.Quotas))
	e.link.launch()

	l.threads = min(len(e.threads), len(l.calls))
	if e.opts.Threads == 0 {
		l.threads = min(l.threads, 1+len(l.calls)/callsPerThread)
	}
	l.guest = e.guest
	l.guest.prepare()
	for i := 1; i < l.threads; i++ {
		l.running.Go(e.threads[i].run)
	}
	if l.threads > 0 {
		e.threads[0].run()
	}
	l.running.Wait()
	for _, t := range e.threads[:l.threads] {
		e.conflicts.Add(t.conflicts)
		t.conflicts = 0
	}

	b.Results = append(b.Results[:0], l.results...)
	b.Output = append(b.Output[:0], l.output[:min(int(l.used), len(l.output))]...)
	e.link.receive(resultBytes*len(b.Results) + len(b.Output))
	return e.tracker.halfFull(), nil
}

func (l *launch) load(b *hetm.Batch, fresh bool) {
	clear(l.bound[:])
	l.calls = append(l.calls[:0], b.Calls...)
	l.input = append(l.input[:0], b.Input...)
	l.results = append(l.results[:0], make([]hetm.Result, len(b.Calls))...)
	l.quotas = l.quotas[:0]
	for _, q := range b.Quotas {
		l.quotas = append(l.quotas, int64(q))
	}
	if l.output == nil {
		l.output = make([]byte, hetm.MaxOutput)
	}
	l.used = 0
	l.fresh = fresh
}

// bind returns a lane for a call that will constrain those after it.
func (l *launch) bind(n uint16) *lane {
	if !l.bound[n] {
		l.bound[n], l.lanes[n] = true, lane{}
	}
	return &l.lanes[n]
}

func (l *launch) inputOf(i int) []byte {
	c := &l.calls[i]
	return l.input[c.Offset : c.Offset+c.Len : c.Offset+c.Len]
}

// add spares a lone thread the atomic step, which would wait for all its stores.
func (l *launch) add(counter *int64, n int64) int64 {
	if l.threads > 1 {
		return atomic.AddInt64(counter, n)
	}
	*counter += n
	return *counter
}

// emit stores call i's output, or reports that there is no room for it.
func (l *launch) emit(i int, out []byte) bool {
	n := int64(len(out))
	if n == 0 {
		return true
	}
	quota := &l.quotas[l.calls[i].Quota]
	if l.add(quota, -n) >= 0 {
		if end := l.add(&l.used, n); end <= int64(len(l.output)) {
			l.results[i].Offset, l.results[i].Len = uint32(end-n), uint32(n)
			copy(l.output[end-n:], out)
			return true
		}
	}
	l.add(quota, n)
	return false
}

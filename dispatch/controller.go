package dispatch

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// deviceTries is how many launches a request gets before it runs on the CPU.
const deviceTries = 3

// controller forms the device's batches and hands back their results. It is the
// region's hetm.Feeder, so one goroutine at a time runs it.
type controller[J any] struct {
	*Dispatcher[J]
	parts   [][]part[J] // by batch ID
	taken   []part[J]
	formed  []time.Time // by batch ID
	size    sizer
	strands strands
	lost    bool
}

// part is one job's calls in a batch: the first n of its offer.
type part[J any] struct {
	job      *Job[J] // nil once settled
	first, n int
}

func (c *controller[J]) Fill(b *hetm.Batch) {
	for len(c.parts) <= b.ID {
		c.parts, c.formed = append(c.parts, nil), append(c.formed, time.Time{})
	}
	parts := c.parts[b.ID][:0]
	b.Wide, c.formed[b.ID] = c.size.wide, time.Now()
	for len(b.Calls) == 0 && c.take() {
		for _, p := range c.taken {
			p.first = len(b.Calls)
			c.encode(b, p.job)
			if p.n = len(b.Calls) - p.first; p.n > 0 {
				parts = append(parts, p)
			} else {
				p.job.handBack()
			}
		}
		clear(c.taken)
	}
	c.parts[b.ID] = parts
	if n := len(b.Calls); n > 0 {
		c.mu.Lock()
		c.stats.BatchSizes[min((bits.Len(uint(n-1))+1)/2, len(c.stats.BatchSizes)-1)]++
		b.More = c.gpuQ.offered+c.sharedQ.offered > 0
		c.mu.Unlock()
	}
}

// take dequeues a batch's worth of jobs. It steals only with nothing of its own.
func (c *controller[J]) take() bool {
	c.taken = c.taken[:0]
	var room int
	fits := func(j *Job[J]) bool { return len(j.offer) > 0 }
	drain := func(q *queue[J], stolen bool) {
		for q.offered > 0 && (len(c.taken) == 0 || len(q.head.offer) <= room && room > 0) {
			j := q.take(fits)
			room -= len(j.offer)
			j.served, j.robbed = true, j.robbed || stolen
			c.taken = append(c.taken, part[J]{job: j})
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	room = c.size.share(c.gpuQ.offered + c.sharedQ.offered)
	drain(&c.gpuQ, false)
	drain(&c.sharedQ, false)
	if len(c.taken) == 0 && c.worthStealing() {
		drain(&c.cpuQ, true)
	}
	busy := len(c.taken) > 0
	if c.deviceBusy.Load() != busy {
		c.deviceBusy.Store(busy)
	}
	return busy
}

// encode adds as much of the job's offer as the batch can hold.
func (c *controller[J]) encode(b *hetm.Batch, j *Job[J]) {
	quota := uint16(len(b.Quotas))
	offer := j.offer[:min(len(j.offer), c.size.calls-len(b.Calls))]
	if b.Wide {
		c.strands.reset(len(offer))
	}
	for _, i := range offer {
		r := &j.Requests[i]
		k := &c.kinds[r.Kind]
		start := len(b.Input)
		if b.Input = k.Encode(b.Input, j.Data, int(i)); len(b.Input) > c.size.limits.Input {
			if b.Input = b.Input[:start]; start == 0 {
				c.refuse(j, int(i))
			}
			break
		}
		// Filled in place: a literal is built on the stack and stalls when copied.
		b.Calls = append(b.Calls, hetm.Call{})
		call := &b.Calls[len(b.Calls)-1]
		call.Offset, call.Len = uint32(start), uint32(len(b.Input)-start)
		call.Kernel, call.Lane, call.Quota = k.kernel, r.Lane%hetm.Lanes, quota
		if b.Wide {
			call.Lane = c.strands.lane(r, uint16(len(b.Calls)-1))
		}
	}
	if n := len(b.Calls); n == 0 || b.Calls[n-1].Quota != quota {
		return
	}
	limit := hetm.MaxOutput
	if j.OutputLimit > 0 {
		limit = min(c.size.limits.Output, j.OutputLimit-j.output)
	}
	b.Quotas = append(b.Quotas, uint32(limit))
}

// refuse deals with a request that the device cannot run.
func (c *controller[J]) refuse(j *Job[J], i int) {
	if r := &j.Requests[i]; c.kinds[r.Kind].CPU != nil {
		r.onlyCPU = true
	} else {
		j.finish(i, hetm.ErrCapacity)
	}
}

func (c *controller[J]) Settle(b *hetm.Batch) {
	speculative := func(r hetm.Result) bool { return r.Status == hetm.Speculative }
	var s Stats
	settled := c.taken[:0]
	for i, p := range c.parts[b.ID] {
		if p.job != nil && !slices.ContainsFunc(b.Results[p.first:p.first+p.n], speculative) {
			c.settle(b, p, &s)
			settled = append(settled, p)
			c.parts[b.ID][i].job = nil
		}
	}
	if len(settled) == 0 {
		return
	}
	if !slices.ContainsFunc(c.parts[b.ID], func(p part[J]) bool { return p.job != nil }) {
		c.size.learn(b, time.Since(c.formed[b.ID]))
	}
	out, back := c.history.learn()

	c.mu.Lock()
	c.stats.BatchLimit = c.size.room()
	c.stats.DeviceCommits += s.DeviceCommits
	c.stats.DeviceSteals += s.DeviceSteals
	c.stats.DeviceRetries += s.DeviceRetries
	c.stats.Migrations += out
	c.stats.MigrationReturns += back
	c.mu.Unlock()
	for _, p := range settled {
		p.job.handBack()
	}
	clear(settled)
	c.taken = settled
}

func (c *controller[J]) settle(b *hetm.Batch, p part[J], s *Stats) {
	j := p.job
	adaptive := c.opts.Mode == Adaptive
	for n, i := range j.offer[:p.n] {
		r, res := &j.Requests[i], &b.Results[p.first+n]
		k := &c.kinds[r.Kind]
		if r.failures > 0 {
			s.DeviceRetries++
		}
		if adaptive {
			c.history.observe(r, res.Status)
		}
		switch res.Status {
		case hetm.Committed:
			j.output += int(res.Len)
			if k.Decode != nil {
				k.Decode(j.Data, int(i), b.Output[res.Offset:res.Offset+res.Len])
			}
			if res.Aborted {
				j.finish(int(i), ErrAborted)
				continue
			}
			j.finish(int(i), nil)
			s.DeviceCommits++
			if adaptive && r.Home == CPU {
				s.DeviceSteals++
			}
		case hetm.Capacity:
			c.refuse(j, int(i))
		default:
			r.failures = min(r.failures+1, deviceTries)
			// Under Adaptive the CPU is the quicker way to the result.
			r.onlyCPU = adaptive || r.failures == deviceTries
		}
	}
}

func (c *controller[J]) Health(cause error) {
	if c.lost == (cause != nil) {
		return
	}
	c.lost = cause != nil
	c.mu.Lock()
	c.up.Store(!c.lost)
	for _, q := range []*queue[J]{&c.gpuQ, &c.sharedQ} {
		for q.head != nil {
			q.take(func(*Job[J]) bool { return true }).handBack()
		}
	}
	c.deviceBusy.Store(false)
	c.mu.Unlock()
	if c.opts.OnHealth != nil && !errors.Is(cause, hetm.ErrClosed) {
		c.opts.OnHealth(cause)
	}
}

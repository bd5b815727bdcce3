//go:build opencl

package opencl

import (
	"errors"
	"fmt"

	"github.com/hetmcached/hetmcached/hetm"
)

// launch is a batch on its way through the passes of pass.cl.
//
// In the first pass each lane is a chain of its own. After each pass, a chain
// that lost is joined to the one that beat it. Calls that all write one granule
// thus meet in one work-item, and take two passes however many they are.
type launch struct {
	batch      *hetm.Batch // nil while the frame is free
	fresh      bool
	outputRoom int
	passes     int
	contended  int // passes with a loser

	lanes  []lane  // those with calls left; a chain's lanes are neighbours
	next   []int32 // for each call, the next on its lane, or -1
	quotas []uint32
	joined []int32 // for each chain of the pass, an earlier one or itself
}

type lane struct {
	call    int32 // the first that is not settled
	chain   int32
	planned int // calls in this pass
	touched hetm.Partitions
}

const (
	// After this many passes with a loser, or one that settles nothing because its
	// chains shared out the pool, one chain takes what is left. It cannot lose.
	contendedPasses = 4
	// These bound the time of a launch. What they leave has the status Conflict.
	maxPasses     = 16
	maxChainCalls = 1 << 11
	// A wide batch does not make all its callers wait another pass for so few
	// losers as one in this many. They end in a conflict, and go with the next.
	stragglerShare = 32
	// A pass goes without its commit after this many that needed none. A wrong
	// guess costs a whole pass, and a needless commit only a launch.
	quietPasses = 32
)

func (d *device) Launch(b *hetm.Batch, fresh bool) (full bool, err error) {
	if err := d.Start(b, fresh); err != nil {
		return false, err
	}
	return d.Finish(b)
}

func (d *device) frameOf(b *hetm.Batch) *frame {
	for i := range d.frames {
		if f := &d.frames[i]; f.launch.batch == b {
			return f
		}
	}
	return nil
}

func (d *device) Start(b *hetm.Batch, fresh bool) error {
	f := d.frameOf(nil)
	if f == nil {
		return errors.New("a third batch was started: finish one first")
	}
	limits, lanes := hetm.Limits{Calls: hetm.MaxCalls, Input: hetm.MaxInput, Output: hetm.MaxOutput}, hetm.Lanes
	if b.Wide {
		limits, lanes = d.sizes.Limits, len(d.lastCall)
	}
	if len(b.Calls) > limits.Calls || len(b.Quotas) > hetm.MaxCalls || len(b.Input) > limits.Input {
		return fmt.Errorf("a batch of %d calls, %d quotas and %d bytes is past the limits, %+v", len(b.Calls), len(b.Quotas), len(b.Input), limits)
	}
	l := &f.launch
	if err := l.load(b, len(d.config.Kernels), d.lastCall[:lanes]); err != nil {
		return err
	}
	if err := d.trimBacklog(); err != nil {
		return err
	}
	l.batch, l.fresh, l.outputRoom, l.passes, l.contended = b, fresh, limits.Output, 0, 0
	b.Results = append(b.Results[:0], make([]hetm.Result, len(b.Calls))...)
	b.Output = b.Output[:0]
	copy(f.buffer.Host, b.Input)
	return d.advance(f)
}

// Finish collects passes in the order that they ran, the other batch's too, since
// a journal builds on those before it.
func (d *device) Finish(b *hetm.Batch) (full bool, err error) {
	f := d.frameOf(b)
	if f == nil {
		return false, errors.New("a batch was finished that had not been started")
	}
	for f.flying {
		oldest := f
		if f.other.flying && f.other.pass.sequence < f.pass.sequence {
			oldest = f.other
		}
		if err := d.settle(oldest); err != nil {
			return false, err
		}
		if err := d.advance(oldest); err != nil {
			return false, err
		}
	}
	for _, ln := range f.launch.lanes {
		b.Results[ln.call].Status = hetm.Conflict
	}
	f.launch.batch = nil
	return 2*d.ledger.slots() >= d.slotLimit || 2*len(d.ledger.entries) >= d.readLimit, nil
}

// load sorts the calls into lanes. It refuses what would lead a kernel out of its buffers.
func (l *launch) load(b *hetm.Batch, kernels int, last []int32) error {
	for i, c := range b.Calls {
		if int(c.Offset)+int(c.Len) > len(b.Input) || int(c.Kernel) >= kernels || int(c.Quota) >= len(b.Quotas) || int(c.Lane) >= len(last) {
			return fmt.Errorf("call %d, %+v, names an input, kernel, quota or lane that does not exist", i, c)
		}
		last[c.Lane] = -1
	}
	l.lanes, l.next, l.quotas = l.lanes[:0], l.next[:0], append(l.quotas[:0], b.Quotas...)
	for i, c := range b.Calls {
		if at := last[c.Lane]; at >= 0 {
			l.next[at] = int32(i)
		} else {
			l.lanes = append(l.lanes, lane{call: int32(i), chain: int32(len(l.lanes))})
		}
		l.next, last[c.Lane] = append(l.next, -1), int32(i)
	}
	return nil
}

// advance submits the batch's next pass, if it needs and may have one.
func (d *device) advance(f *frame) error {
	l, p := &f.launch, &f.pass
	if len(l.lanes) == 0 || l.passes == maxPasses {
		return nil
	}
	*p = pass{commits: d.quiet < quietPasses || !l.fresh || l.passes > 0, outputRoom: l.outputRoom - len(l.batch.Output)}
	l.plan(p, words(f.buffer.Host), d.sizes.Calls)
	h := &p.header
	// A first pass keeps to a small part of the lock table, which stays in cache.
	if h[headerPool] = d.sizes.pool; l.passes == 0 {
		h[headerPool] = min(d.sizes.pool, callRecords+8*p.calls+len(l.batch.Input)/16)
	}
	l.passes++
	if d.ledger.slots() > 0 || f.other.flying && f.other.pass.commits {
		h[headerDirty] = 1
	}
	h[headerSlotsLeft], h[headerReadsLeft] = max(d.slotLimit-d.ledger.slots(), 0), max(d.readLimit-len(d.ledger.entries), 0)
	h[headerJournalRoom], h[headerJournalLeft] = d.sizes.journal/8, d.sizes.journal/8
	p.expected = min(d.forecast.bytes(p.calls), p.outputRoom+d.sizes.journal)
	if items := uint64(min(p.chains, d.execute.Items(p.chains))); items > d.count.widest.Load() {
		d.count.widest.Store(items)
	}
	return d.submit(f)
}

// plan writes up to limit calls into a frame, after the input.
func (l *launch) plan(p *pass, w words, limit int) {
	b := l.batch
	chainsAt := roundUp(len(b.Input), 4) / 4
	callsAt := chainsAt + min(len(l.lanes), limit) + 1
	group, room := int32(-1), 0
	l.joined = l.joined[:0]
	for i := range l.lanes {
		ln := &l.lanes[i]
		if ln.chain != group {
			if group, room = ln.chain, min(maxChainCalls, limit-p.calls); room > 0 {
				w.set(chainsAt+p.chains, p.calls)
				p.chains++
			}
			l.joined = append(l.joined, int32(len(l.joined)))
		}
		ln.chain, ln.planned = int32(len(l.joined)-1), 0
		flags := startsLane
		if l.fresh && ln.touched == 0 {
			flags |= laneIsFresh
		}
		for at := ln.call; at >= 0 && room > 0; at, room, flags = l.next[at], room-1, 0 {
			c, call := &b.Calls[at], w.from(callsAt + p.calls*callWords)[:4*callWords]
			call.set(callOffset, int(c.Offset))
			call.set(callLen, int(c.Len))
			call.set(callQuota, int(c.Quota))
			call.set(callFlags, flags|int(c.Kernel)<<kernelShift)
			p.calls++
			ln.planned++
		}
	}
	w.set(chainsAt+p.chains, p.calls)
	quotasAt := callsAt + p.calls*callWords
	for i, q := range l.quotas {
		w.set(quotasAt+i, min(int(q), l.outputRoom))
	}
	p.header[headerChainsAt], p.header[headerCallsAt], p.header[headerQuotasAt] = chainsAt, callsAt, quotasAt
	p.sendFrom, p.end = chainsAt*min(l.passes, 1), quotasAt+len(l.quotas)
}

// forecast guesses the size of a pass's heap, so that it comes back with the
// results. It errs high: a second wait costs as much as some 100 KB on the bus.
type forecast struct{ perCall float64 }

func (f *forecast) bytes(calls int) int { return int(1.25*f.perCall*float64(calls)) + 8<<10 }

func (f *forecast) learn(calls, bytes int) {
	// A few calls say little of the next thousand.
	seen, weight := float64(bytes)/float64(calls), min(float64(calls)/64, 1)
	if seen < f.perCall {
		weight /= 16
	}
	f.perCall += weight * (seen - f.perCall)
}

//go:build opencl

package opencl

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

// launch is a batch on its way through the passes of pass.cl.
//
// In the first pass each lane is a chain of its own. After each pass, a chain
// that lost is joined to the one that beat it. Calls that all write one granule
// thus meet in one work-item, and take two passes however many they are.
type launch struct {
	lanes  []lane  // those with calls left; a chain's lanes are neighbours
	next   []int32 // for each call, the next on its lane, or -1
	quotas []uint32
	joined []int32 // for each chain of the pass, an earlier one or itself
	last   [hetm.Lanes]int32

	// These carry over from pass to pass, and from batch to batch.
	turn        int // which lock table is clear
	staleClaims int // in the other
	writing     bool
	outputGuess int // bytes for each call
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
	maxPassCalls  = 1 << 14
)

func (d *device) Launch(b *hetm.Batch, fresh bool) (full bool, err error) {
	l := &d.launch
	if err := l.load(b, len(d.config.Kernels)); err != nil {
		return false, err
	}
	b.Results = append(b.Results[:0], make([]hetm.Result, len(b.Calls))...)
	b.Output = b.Output[:0]
	inputWords := (copy(d.batch.Host, b.Input) + 3) / 4
	for n, contended := 0, 0; n < maxPasses && len(l.lanes) > 0; n++ {
		p := d.plan(b, inputWords, fresh)
		d.send(d.batch, 4*inputWords*min(n, 1), 4*(p.headerAt+headerWords))
		if err := d.run(p); err != nil {
			return false, err
		}
		losers := d.losers(p)
		settled, err := d.settle(b, p, losers > 0)
		if err != nil {
			return false, err
		}
		d.conflicts.Add(uint64(losers))
		contended += min(losers, 1)
		l.regroup(contended >= contendedPasses || settled+losers == 0)
	}
	for _, ln := range l.lanes {
		b.Results[ln.call].Status = hetm.Conflict
	}
	return 2*d.round.slots >= d.slotLimit || 2*d.round.reads >= d.readLimit, nil
}

// load sorts the calls into lanes. It refuses what would lead a kernel out of its buffers.
func (l *launch) load(b *hetm.Batch, kernels int) error {
	if len(b.Calls) > hetm.MaxCalls || len(b.Quotas) > hetm.MaxCalls || len(b.Input) > hetm.MaxInput {
		return fmt.Errorf("a batch of %d calls, %d quotas and %d bytes is past hetm's limits", len(b.Calls), len(b.Quotas), len(b.Input))
	}
	for i, c := range b.Calls {
		if int(c.Offset)+int(c.Len) > len(b.Input) || int(c.Kernel) >= kernels || int(c.Quota) >= len(b.Quotas) || c.Lane >= hetm.Lanes {
			return fmt.Errorf("call %d, %+v, names an input, kernel, quota or lane that does not exist", i, c)
		}
		l.last[c.Lane] = -1
	}
	l.lanes, l.next, l.quotas = l.lanes[:0], l.next[:0], append(l.quotas[:0], b.Quotas...)
	for i, c := range b.Calls {
		if last := l.last[c.Lane]; last >= 0 {
			l.next[last] = int32(i)
		} else {
			l.lanes = append(l.lanes, lane{call: int32(i), chain: int32(len(l.lanes))})
		}
		l.next, l.last[c.Lane] = append(l.next, -1), int32(i)
	}
	return nil
}

// words is part of the batch buffer.
type words []byte

func (w words) get(i int) int    { return int(le.Uint32(w[4*i:])) }
func (w words) set(i, v int)     { le.PutUint32(w[4*i:], uint32(v)) }
func (w words) from(i int) words { return w[4*i:] }

// pass is the shape of the batch buffer for one pass.
type pass struct {
	chains, calls      int
	headerAt, outputAt int // in words
}

// plan writes a pass into the batch buffer, after the input.
func (d *device) plan(b *hetm.Batch, chainsAt int, fresh bool) (p pass) {
	l, w := &d.launch, words(d.batch.Host)
	callsAt := chainsAt + len(l.lanes) + 1
	group, room := int32(-1), 0
	l.joined = l.joined[:0]
	for i := range l.lanes {
		ln := &l.lanes[i]
		if ln.chain != group {
			w.set(chainsAt+p.chains, p.calls)
			l.joined = append(l.joined, int32(p.chains))
			group, room = ln.chain, min(maxChainCalls, maxPassCalls-p.calls)
			p.chains++
		}
		ln.chain, ln.planned = int32(p.chains-1), 0
		flags := startsLane
		if fresh && ln.touched == 0 {
			flags |= laneIsFresh
		}
		for at := ln.call; at >= 0 && room > 0; at, room, flags = l.next[at], room-1, 0 {
			c, call := &b.Calls[at], w.from(callsAt+p.calls*callWords)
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
		w.set(quotasAt+i, int(min(q, hetm.MaxOutput)))
	}
	p.headerAt = quotasAt + len(l.quotas)
	p.outputAt = p.headerAt + headerWords + p.calls*resultWords
	for i, v := range [headerWords]int{
		headerChains: p.chains, headerChainsAt: chainsAt, headerCallsAt: callsAt, headerQuotasAt: quotasAt,
		headerOutputAt: p.outputAt, headerOutputRoom: hetm.MaxOutput - len(b.Output),
		headerTurn: l.turn, headerDirty: d.round.slots,
		headerSlots: d.round.slots, headerSlotsLeft: d.slotLimit - d.round.slots,
		headerReads: d.round.reads, headerReadsLeft: d.readLimit - d.round.reads,
	} {
		w.set(p.headerAt+i, v)
	}
	return p
}

// run runs a pass and brings back its results. To wait for the device only once,
// it guesses from the last pass whether there will be anything to commit, and how
// much output.
func (d *device) run(p pass) error {
	l, header := &d.launch, words(d.batch.Host).from(p.headerAt)
	start, output := 4*p.headerAt, 4*p.outputAt
	commit := func() {
		d.queue.Run(d.commit, max(p.chains, l.staleClaims/16), cl.Ulong(p.headerAt), cl.Ulong(l.staleClaims))
	}
	room := header.get(headerOutputRoom)
	have := min(p.calls*l.outputGuess, room)

	d.queue.Run(d.execute, p.chains, cl.Ulong(p.headerAt))
	if l.writing {
		commit()
	}
	if err := d.receive(d.batch, start, d.batch.Host[start:output+have]); err != nil {
		return err
	}
	unsettled := header.get(headerUnsettled) != 0
	if unsettled && !l.writing {
		commit()
		if err := d.receive(d.batch, start, d.batch.Host[start:output]); err != nil {
			return err
		}
	}
	if unsettled || l.writing {
		l.turn, l.staleClaims = 1-l.turn, header.get(headerClaims)
	}
	used := min(header.get(headerOutput), room)
	l.writing, l.outputGuess = unsettled, max(l.outputGuess-l.outputGuess/8, (used+used/4)/p.calls+1)
	d.round.slots, d.round.reads = header.get(headerSlots), header.get(headerReads)
	return d.receive(d.batch, output+have, d.batch.Host[output+have:output+max(have, used)])
}

func (d *device) losers(p pass) (n int) {
	results := words(d.batch.Host).from(p.headerAt + headerWords)
	for i := range p.calls {
		if results.get(i*resultWords+resultStatus) == lost {
			n++
		}
	}
	return n
}

// settle takes the final results of a pass, and drops the lanes that have ended.
// In a contended pass, a call that found no room waits for what the losers held.
func (d *device) settle(b *hetm.Batch, p pass, contended bool) (settled int, err error) {
	l, w := &d.launch, words(d.batch.Host)
	results, output := w.from(p.headerAt+headerWords), w.from(p.outputAt)
	left := l.lanes[:0]
	for _, ln := range l.lanes {
		mine := results
		results = results.from(ln.planned * resultWords)
	calls:
		for i := range ln.planned {
			r, res := mine.from(i*resultWords), &b.Results[ln.call]
			switch status := r.get(resultStatus) &^ aborted; {
			case status == committed:
				res.Status = hetm.Committed
			case status == speculative:
				ln.touched |= hetm.Partitions(le.Uint64(r.from(resultTouched)))
				res.Status, res.Touched = hetm.Speculative, ln.touched
				d.round.touched |= ln.touched
			case status == tooLarge, status == noRoom && !contended:
				res.Status, ln.call = hetm.Capacity, -1
				settled++
				break calls
			case status == lost:
				l.join(ln.chain, int32(r.get(resultWinner)))
				break calls
			default:
				break calls
			}
			at, n := r.get(resultOffset), r.get(resultLen)
			if n > 0 {
				if at+n > hetm.MaxOutput {
					return 0, fmt.Errorf("a kernel put %d bytes of output at %d, past the end", n, at)
				}
				res.Offset, res.Len = uint32(len(b.Output)), uint32(n)
				b.Output = append(b.Output, output[at:at+n]...)
				l.quotas[b.Calls[ln.call].Quota] -= uint32(n)
			}
			res.Aborted, ln.call = r.get(resultStatus)&aborted != 0, l.next[ln.call]
			settled++
		}
		if ln.call >= 0 {
			left = append(left, ln)
		}
	}
	l.lanes = left
	return settled, nil
}

func (l *launch) root(chain int32) int32 {
	for l.joined[chain] != chain {
		l.joined[chain] = l.joined[l.joined[chain]]
		chain = l.joined[chain]
	}
	return chain
}

func (l *launch) join(a, b int32) {
	a, b = l.root(a), l.root(b)
	l.joined[max(a, b)] = min(a, b)
}

// regroup puts the lanes that are left into the next pass's chains.
func (l *launch) regroup(serial bool) {
	for i := range l.lanes {
		if ln := &l.lanes[i]; serial {
			ln.chain = 0
		} else {
			ln.chain = l.root(ln.chain)
		}
	}
	slices.SortFunc(l.lanes, func(a, b lane) int { return cmp.Or(cmp.Compare(a.chain, b.chain), cmp.Compare(a.call, b.call)) })
}

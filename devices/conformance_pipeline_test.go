package devices_test

import (
	"math/rand/v2"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// TestConformanceOfPipelines is hetm.Pipeline's contract, for the devices that offer it.
func TestConformanceOfPipelines(t *testing.T) {
	for _, device := range testdevice.Real() {
		for name, scenario := range map[string]func(*rig){"pairs": pairs, "a read behind a write": readBehindWrite, "wide batch": wideBatch, "stragglers": stragglers} {
			t.Run(device.Name+"/"+name, func(t *testing.T) {
				if err := attempt(device.New(t), testdevice.Slowness(), scenario); err != nil {
					t.Error(err)
				}
			})
		}
	}
}

func (r *rig) launchPair(fresh bool, first, second []call) (a, b *ran) {
	p := r.Device.(hetm.Pipeline)
	a, b = newBatch([]uint32{hetm.MaxOutput}, first), newBatch([]uint32{hetm.MaxOutput}, second)
	must(p.Start(&a.Batch, fresh))
	must(p.Start(&b.Batch, fresh))
	for _, batch := range []*ran{a, b} {
		_, err := p.Finish(&batch.Batch)
		must(err)
	}
	return a, b
}

// pairs has both batches fight over a few counters, so that each takes several
// passes. Every ticket must be drawn once, and the outbox must have the last.
func pairs(r *rig) {
	r.open(smallRegion())
	random, host := rand.New(rand.NewPCG(7, 8)), make([]byte, regionSize)
	drawn := map[[2]int64]bool{}
	for range 24 / r.effort {
		var calls [2][]call
		for i := range 1 + random.IntN(200/r.effort) {
			side := random.IntN(2)
			calls[side] = append(calls[side], on(i, increment(random.IntN(12)*line, 1)))
		}
		a, b := r.launchPair(true, calls[0], calls[1])
		for side, batch := range []*ran{a, b} {
			expect("speculative calls", batch.count(speculative), len(calls[side]))
			for i, c := range calls[side] {
				ticket := [2]int64{int64(c.steps[0].addr), batch.word(i)}
				expect("a ticket is drawn twice", drawn[ticket], false)
				drawn[ticket] = true
			}
		}
		applyChunk(host, r.merge())
		r.expectReplica("after a pair", host)
	}
	total := 0
	for i := range 12 {
		total += int(le.Uint64(host[i*line:]))
	}
	expect("the sum of the counters", total, len(drawn))
}

// readBehindWrite starts after so many reads that a device may expect only reads.
func readBehindWrite(r *rig) {
	r.open(smallRegion())
	for _, reads := range []int{0, 40} {
		for range reads {
			r.launch(true, on(0, load(0)))
		}
		before := r.words(0)[0]
		a, b := r.launchPair(true, []call{on(0, increment(0, 1))}, []call{on(0, load(0)), on(1, load(part))})
		expectAll("the write", a.statuses(), speculative)
		expect("the read is final", b.Results[0].Status == committed, b.word(0) == before)
		expect("a read of another word", b.Results[1].Status, committed)
		expectAll("the outbox", runs(r.merge()), [2]int{0, line})
	}
}

func wideBatch(r *rig) {
	limits := r.Device.(hetm.Pipeline).Limits()
	if limits.Calls > hetm.MaxCalls || limits.Input < hetm.MaxInput || limits.Output < hetm.MaxOutput || limits.Width < 1 {
		failf("limits of %+v", limits)
	}
	if r.effort > 1 {
		return
	}
	r.open(smallRegion())
	r.ship(logged(line, 1, 7))
	size := limits.Output / limits.Calls
	calls := make([]call, limits.Calls)
	for i := range calls {
		calls[i] = on(hetm.MaxCalls-1-i, read(line, size))
	}
	calls[0].steps[0].operand += int64(limits.Output%limits.Calls + 1)
	b := newBatch([]uint32{1<<32 - 1}, calls)
	b.Wide, b.Input = true, append(b.Input, make([]byte, limits.Input-len(b.Input))...)
	_, err := r.Launch(&b.Batch, true)
	must(err)
	expect("calls in a batch with one byte of output too many", b.count(committed), len(calls)-1)
	for i, res := range b.Results {
		expect("a call read the word", res.Status == capacity || b.output(i)[0] == 7, true)
	}
}

// stragglers has one pair of calls meet in a wide batch. The loser may be left for
// the next batch, and then neither it nor the rest of its lane has any effect.
func stragglers(r *rig) {
	r.open(smallRegion())
	calls := []call{on(0, increment(0, 1)), on(1, increment(0, 1)), on(1, store(part, 1))}
	for i := range 64 {
		calls = append(calls, on(2+i, increment((1+i)*line, 1)))
	}
	b := newBatch([]uint32{hetm.MaxOutput}, calls)
	b.Wide = true
	_, err := r.Launch(&b.Batch, true)
	must(err)
	if b.Results[1].Status == speculative {
		expectAll("the words", r.words(0, part), 2, 1)
		return
	}
	expectAll("statuses", b.statuses()[:4], speculative, hetm.Conflict, skipped, speculative)
	expectAll("the words", r.words(0, part), 1, 0)
}

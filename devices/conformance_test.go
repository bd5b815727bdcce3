package devices_test

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// scenarios is the conformance suite: hetm.Device's contract, sentence by sentence.
var scenarios = []struct {
	name string
	run  func(*rig)
}{
	{"reopening", reopening},
	{"own writes", ownWrites},
	{"snapshot reads", snapshotReads},
	{"aborts", aborts},
	{"lanes", lanes},
	{"quotas", quotas},
	{"contention", contention},
	{"validation", validation},
	{"shuffled log", shuffledLog},
	{"rollback", rollback},
	{"keep", keep},
	{"coalescing", coalescing},
	{"reductions", reductions},
	{"shadow", shadow},
	{"overlap", overlap},
	{"largest batch", largestBatch},
	{"random rounds", func(r *rig) { randomRounds(r, regionSize, line) }},
	{"random rounds with large granules", func(r *rig) { randomRounds(r, regionSize, 1024) }},
}

func TestConformance(t *testing.T) {
	for _, device := range testdevice.All() {
		t.Run(device.Name, func(t *testing.T) {
			for _, s := range scenarios {
				t.Run(s.name, func(t *testing.T) {
					if err := attempt(device.New(t), testdevice.Slowness(), s.run); err != nil {
						t.Error(err)
					}
				})
			}
		})
	}
}

const (
	skipped     = hetm.Skipped
	committed   = hetm.Committed
	speculative = hetm.Speculative
	capacity    = hetm.Capacity
)

func reopening(r *rig) {
	r.open(smallRegion())
	r.expectReplica("at first", make([]byte, regionSize))
	r.speculate(on(0, fill(0, 1000)))
	before := r.Counters()
	if before.BytesToDevice == 0 || before.BytesToHost < regionSize {
		failf("counters %+v after a launch and a read of the region", before)
	}
	r.open(smallRegion())
	expect("counters after reopening", r.Counters(), before)
	r.expectReplica("after reopening", make([]byte, regionSize))
	expect("conflicts with the lost round", r.ship(logged(0, 1, 1)), 0)
	r.launch(true)
	expectAll("the outbox", runs(r.merge()))
}

func ownWrites(r *rig) {
	r.open(smallRegion())
	b := r.speculate(on(0, fill(part-100, 300), store(part-4, -1), read(part-110, 320)))
	want := make([]byte, regionSize)
	for i := part - 100; i < part+200; i++ {
		want[i] = byte(i)
	}
	le.PutUint64(want[part-4:], math.MaxUint64)
	expectBytes("what the call read", b.output(0), want[part-110:part+210])
	expect("touched", b.Results[0].Touched, 0b11)
	r.expectReplica("after the call", want)

	var scattered []step
	for i := range 40 {
		scattered = append(scattered, load(2*part+i*3*line))
	}
	r.speculate(on(0, scattered...))
	expect("conflicts with the first of many reads", r.ship(logged(2*part, 1, 1)), 0b100)
}

func snapshotReads(r *rig) {
	r.open(smallRegion())
	r.ship(logged(0, 1, 7))
	b := r.launch(true, on(0, load(0)), on(1, store(part, 8)))
	expectAll("a fresh read beside a write", b.statuses(), committed, speculative)
	expect("what it read", b.word(0), 7)
	expect("conflicts with it", r.ship(logged(0, 2, 9)), 0)

	b = r.launch(true, on(0, load(part+8)), on(1, load(0)))
	expectAll("fresh reads of a written granule and another", b.statuses(), speculative, committed)
	b = r.launch(false, on(0, load(0)))
	expectAll("a read that is not fresh", b.statuses(), speculative)
	b = r.launch(true, on(0, load(0)))
	expectAll("a fresh read of a granule that was only read", b.statuses(), committed)
	expect("conflicts with the read that was not fresh", r.ship(logged(0, 3, 9)), 0b1)

	r.merge()
	b = r.launch(true, on(0, load(part)))
	expectAll("a fresh read in the next round", b.statuses(), committed)
	expect("what it read", b.word(0), 8)
}

func aborts(r *rig) {
	r.open(smallRegion())
	b := r.launch(true, on(0, store(0, 5), load(0), reduce(line, hetm.Add, 1), abort), on(0, load(0)))
	expectAll("a fresh abort and a read", b.statuses(), committed, committed)
	expectAll("aborted", []bool{b.Results[0].Aborted, b.Results[1].Aborted}, true, false)
	expectAll("outputs", []int64{b.word(0), b.word(1)}, 5, 0)

	b = r.speculate(on(0, store(0, 1)), on(0, load(part), store(0, 2), store(2*part, 2), abort), on(0, load(0)))
	expect("aborted", b.Results[1].Aborted, true)
	expect("touched", b.Results[1].Touched, 0b11)
	expect("a read after the abort", b.word(2), 1)
	expect("conflicts with what it read and would have written", r.ship(logged(part, 1, 1), logged(2*part, 1, 1)), 0b10)

	b = r.launch(false, on(0, store(3*part, 1), refuse), call{lane: 1, kernel: formless},
		on(2, store(3*part, 1), load(regionSize-4)), on(3, store(regionSize, 1)), on(4, reduce(4, hetm.Add, 1)))
	expectAll("calls that the device cannot run", b.statuses(), capacity, capacity, capacity, capacity, capacity)
	expectAll("the outbox", runs(r.merge()), [2]int{0, line})
}

func lanes(r *rig) {
	r.open(smallRegion())
	var calls []call
	for i := range 240 / r.effort {
		calls = append(calls, on(hetm.Lanes-1-i%3, increment(i%3*line, 1)))
	}
	b := r.speculate(calls...)
	for i := range calls {
		expect("a count along a lane", b.word(i), int64(i/3))
	}
	r.merge()

	b = r.launch(true, on(1, load(3*part)), on(1, store(part, 1)), on(2, load(2*part)), on(1, load(2*part)),
		on(1, refuse), on(2, load(2*part)), on(1, store(2*part, 1)), on(1, load(0)))
	expectAll("statuses", b.statuses(), committed, speculative, committed, speculative, capacity, committed, skipped, skipped)
	expect("touched after a speculative call", b.Results[3].Touched, 0b110)
	expectAll("the skipped write", r.words(2*part), 0)
	expectAll("the lane in the next batch", r.launch(true, on(1, load(0))).statuses(), committed)
}

func quotas(r *rig) {
	r.open(smallRegion())
	calls := []call{{steps: []step{read(0, 101)}, lane: 100, quota: 2}, {steps: []step{read(0, 100)}, lane: 101, quota: 3}}
	for i := range 12 {
		calls = append(calls, call{steps: []step{increment(part, 1)}, lane: i, quota: 1})
	}
	b := r.launchWith([]uint32{0, 5*8 + 7, 100, 100}, false, calls...)
	expectAll("one byte too many, and an exact fit", b.statuses()[:2], capacity, speculative)
	expect("calls that fit", b.count(speculative), 1+5)
	// A thread gives up on the word while the one that has locked it is off its core.
	expect("calls that do not", b.count(capacity)+b.count(hetm.Conflict), 1+7)
	expectAll("increments", r.words(part), 5)

	if r.effort > 1 {
		return
	}
	calls = nil
	for i := range hetm.MaxOutput/part + 2 {
		calls = append(calls, on(i, read(0, part)))
	}
	b = r.launchWith([]uint32{math.MaxUint32}, true, calls...)
	expect("calls within the batch's output", b.count(committed), hetm.MaxOutput/part)
	expect("calls past it", b.count(capacity), 2)
}

// contention has each call draw a ticket from two of a few counters. The batch is
// serialisable if each ticket is drawn once, and one order of calls explains them all.
func contention(r *rig) {
	r.open(smallRegion())
	random := rand.New(rand.NewPCG(1, 2))
	for _, counters := range []int{2, 7, 150} {
		calls := make([]call, 600/r.effort)
		for i := range calls {
			picks := random.Perm(counters)
			calls[i] = on(random.IntN(len(calls)/2), increment(picks[0]*line, 1), increment(picks[1]*line, 1))
			if i%4 == 0 {
				calls[i].steps[0] = load(picks[0] * line)
			}
		}
		next := make([]int64, counters)
		for i := range next {
			next[i] = r.words(i * line)[0]
		}
		// A thread that is off its core with a lock starves the others' calls, in any
		// number. So a device has as many launches as it needs to commit half in each.
		for launches := bits.Len(uint(len(calls))); len(calls) > 0; launches-- {
			if launches == 0 {
				failf("%d calls never committed on %d counters", len(calls), counters)
			}
			b := r.launch(false, calls...)
			expect("calls refused", b.count(capacity), 0)
			replay(calls, b, next)
			for i, want := range next {
				expectAll("a counter", r.words(i*line), want)
			}
			var starved []call
			for i, res := range b.Results {
				if res.Status != speculative {
					starved = append(starved, calls[i])
				}
			}
			calls = starved
		}
		r.merge()
	}
}

// replay finds a serial order for contention's calls, and advances the counters.
func replay(calls []call, b *ran, counters []int64) {
	type ticket struct {
		addr  int
		value int64
	}
	seen := func(i, s int) ticket { return ticket{calls[i].steps[s].addr, int64(le.Uint64(b.output(i)[8*s:]))} }
	var left []int
	readers := map[ticket]int{}
	for i, res := range b.Results {
		if res.Status == speculative {
			left = append(left, i)
			if calls[i].steps[0].op == opLoad {
				readers[seen(i, 0)]++
			}
		}
	}
	for len(left) > 0 {
		before, blocked := len(left), map[int]bool{}
		left = slices.DeleteFunc(left, func(i int) bool {
			for s, st := range calls[i].steps {
				t := seen(i, s)
				if blocked[calls[i].lane] || counters[t.addr/line] != t.value || st.op == opIncrement && readers[t] > 0 {
					blocked[calls[i].lane] = true
					return false
				}
			}
			for s, st := range calls[i].steps {
				if counters[st.addr/line] += st.operand; st.op == opLoad {
					readers[seen(i, s)]--
				}
			}
			return true
		})
		if len(left) == before {
			failf("no serial order explains what %d calls saw", len(left))
		}
	}
}

func validation(r *rig) {
	c := smallRegion()
	c.Size, c.Partitions, c.Granule = 64*4096, 64, 256
	r.open(c)
	const last = 63 * 4096
	b := r.speculate(on(0, load(256)), on(1, store(33*4096, 1)), on(2, load(last+512)))
	expect("touched", b.Results[2].Touched, 1<<63)
	expect("conflicts with the next granules", r.ship(logged(0, 1, 1), logged(512, 1, 1), logged(33*4096+256, 1, 1)), 0)
	long := &hetm.Chunk{Entries: []hetm.Entry{{Line: last / line, Lines: 9, Stamp: 2}}, Data: make([]byte, 9*line)}
	expect("conflicts with other lines of the granules", r.ship(logged(256+3*line, 2, 1), long), 1|1<<63)
	expect("conflicts with a blind write", r.ship(logged(33*4096, 3, 1), logged(256, 3, 1)), 1<<33)
}

func shuffledLog(r *rig) {
	r.open(smallRegion())
	random := rand.New(rand.NewPCG(3, 4))
	want := make([]byte, regionSize)
	stamp := uint64(1<<32 - 50) // so that they differ in both halves
	for _, commits := range []int{100, 6000 / r.effort / r.effort, 30} {
		log := make([]*hetm.Chunk, 7)
		for i := range log {
			log[i] = new(hetm.Chunk)
		}
		for range commits {
			stamp++
			e := hetm.Entry{Line: uint32(random.IntN(min(commits, regionSize/line-4))), Lines: 1 + random.Uint32N(4), Stamp: stamp}
			addr, n := e.Bytes()
			for i := range n {
				want[addr+i] = byte(random.Uint32())
			}
			c := log[random.IntN(len(log))]
			c.Entries, c.Data = append(c.Entries, e), append(c.Data, want[addr:addr+n]...)
		}
		random.Shuffle(len(log), func(i, j int) { log[i], log[j] = log[j], log[i] })
		r.ship(log...)
		r.expectReplica("after a shuffled log", want)
	}
	expectAll("the outbox", runs(r.merge()))
}

func rollback(r *rig) {
	r.open(smallRegion())
	r.ship(logged(0, 1, 10), logged(line, 1, 11))
	r.speculate(on(0, store(0, 20), store(line, 21), load(2*line)), on(1, store(part, 22)))
	r.speculate(on(0, store(line, 31)))
	expect("conflicts", r.ship(logged(0, 2, 40)), 0b1)
	expectAll("after the rollback", r.words(0, line, part), 40, 11, 22)
	expect("conflicts with what was rolled back", r.ship(logged(line, 3, 41), logged(2*line, 3, 0)), 0)

	r.speculate(on(0, store(line, 51)))
	r.validate(logged(3*part, 4, 0))
	must(r.Apply(0b1, 0)) // as for a partition that is tied to another
	expectAll("after a second rollback", r.words(line), 41)
	expectAll("the outbox", runs(r.merge()), [2]int{part, line})
}

func keep(r *rig) {
	r.open(smallRegion())
	r.ship(logged(4*line, 1, 4))
	r.speculate(on(0, store(0, 1)), on(1, store(part, 2)))
	conflicts := r.validate(logged(0, 2, 10), logged(4*line, 2, 14), logged(part, 3, 12), logged(2*part, 4, 13))
	expect("conflicts", conflicts, 0b11)
	must(r.Apply(0b10, 0b01))
	expectAll("the replica", r.words(0, 4*line, part, 2*part), 1, 4, 12, 13)

	// The host has the CPU's writes, and the outbox must undo those that lost.
	host := make([]byte, regionSize)
	for addr, v := range map[int]uint64{0: 10, 4 * line: 14, part: 12, 2 * part: 13} {
		le.PutUint64(host[addr:], v)
	}
	applyChunk(host, r.merge())
	r.expectReplica("after the merge", host)
	expectAll("the next outbox", runs(r.merge()))
}

func coalescing(r *rig) {
	for _, granule := range []int{line, 4096} {
		c := smallRegion()
		c.Granule = granule
		r.open(c)
		r.speculate(on(0, store(3*granule, 1)), on(1, store(granule+8, 1), store(6*granule, 1)), on(2, load(4*granule)))
		r.speculate(on(0, store(2*granule, 1), store(3*granule, 2)))
		out, host := r.merge(), make([]byte, regionSize)
		expectAll("the outbox", runs(out), [2]int{granule, 3 * granule}, [2]int{6 * granule, granule})
		applyChunk(host, out)
		r.expectReplica("after the merge", host)
		expect("conflicts with a sealed round", r.ship(logged(granule, 1, 1), logged(4*granule, 1, 1)), 0)
	}
}

func reductions(r *rig) {
	r.open(smallRegion())
	var calls []call
	for i := range 20 {
		calls = append(calls, on(i, reduce(0, hetm.Add, 2), reduce(line, hetm.Min, int64(i-5)), reduce(2*line, hetm.Max, int64(-i-1))))
	}
	b := r.speculate(calls...)
	expect("touched", b.Results[0].Touched, 0b1)
	expectAll("the words", r.words(0, line, 2*line), 40, -5, 0)
	expect("conflicts", r.ship(logged(0, 1, 100), logged(line, 1, 3), logged(2*line, 1, -9)), 0)
	expectAll("the words, above the CPU's", r.words(0, line, 2*line), 140, -5, -1)
	r.speculate(on(0, reduce(0, hetm.Add, 1)))
	expect("conflicts", r.ship(logged(0, 2, 200)), 0)
	expectAll("the sum, above the CPU's again", r.words(0), 241)

	b = r.launch(true, on(0, load(0)))
	expectAll("a read of a reduced word", b.statuses(), speculative)
	expect("conflicts once it is read", r.ship(logged(0, 3, 300)), 0b1)
	expectAll("after the rollback", r.words(0, line, 2*line), 300, 3, -9)

	b = r.speculate(on(0, reduce(0, hetm.Add, 1)), on(1, reduce(part, hetm.Add, 5), reduce(part, hetm.Min, 2)),
		on(2, reduce(2*part, hetm.Add, 5), load(2*part)))
	expect("a read of its own reduction", b.word(2), 5)
	expectAll("two operators", r.words(part), 2)
	expect("conflicts", r.ship(logged(0, 4, 400), logged(part, 4, 1), logged(2*part, 4, 1)), 0b110)
	expectAll("a sum that starts afresh", r.words(0), 401)
	expectAll("the outbox", runs(r.merge()), [2]int{0, line})
	r.ship(logged(0, 5, 500))
	expectAll("in the next round", r.words(0), 500)

	r.speculate(on(0, reduce(0, hetm.Add, 1), load(3*line)))
	r.ship(logged(0, 6, 600))
	expect("conflicts", r.ship(logged(3*line, 7, 1)), 0b1)
	expectAll("a sum rolled back straight after the CPU's write", r.words(0), 600)
}

func shadow(r *rig) {
	c := smallRegion()
	c.ShadowSize = 16 * line
	r.open(c)
	for round := range 3 {
		b := r.launch(false, on(0, fill(part, 17*line)), on(1, store(part, 1)))
		expectAll("a call that passes the shadow, and one that does not", b.statuses(), capacity, speculative)
		expect("full", b.full, false)

		var calls []call
		for i := range 40 {
			calls = append(calls, on(i, store(i*line, int64(round+1))))
		}
		b = r.launch(false, calls...)
		if n := b.count(speculative); n < 8 || n > 15 || n+b.count(capacity) != len(calls) || !b.full {
			failf("round %d: %d of 40 calls fit 15 free granules; full is %v", round, n, b.full)
		}
		for i, res := range b.Results {
			expect("a call took effect", r.words(i * line)[0] == int64(round+1), res.Status == speculative)
		}
		// A round that loses everything is not sealed, yet gives its room back.
		if round == 0 {
			r.ship(logged(part, 1, 0), logged(slices.Index(b.statuses(), speculative)*line, 1, 0))
		} else {
			r.merge()
		}
	}
}

func overlap(r *rig) {
	r.open(smallRegion())
	r.speculate(on(0, increment(0, 1)))
	for i := range 40 / r.effort {
		_, err := r.Seal()
		must(err)
		var out hetm.Chunk
		fetched := make(chan error, 1)
		fetch := func() {
			r.Counters()
			fetched <- r.Fetch(&out)
		}
		// A simulator may take one call at a time, so there the launch merely goes first.
		if r.effort == 1 {
			go fetch()
		}
		func() {
			defer func() {
				if r.effort > 1 {
					fetch()
				}
				must(<-fetched)
			}()
			r.speculate(on(0, increment(0, 1)))
		}()
		expectAll("the outbox", runs(&out), [2]int{0, line})
		expect("the sealed word", le.Uint64(out.Data), uint64(i+1))
	}
}

// largestBatch has hetm.MaxCalls calls share their inputs.
func largestBatch(r *rig) {
	if r.effort > 1 {
		return
	}
	c := smallRegion()
	c.Size = hetm.Lanes * line
	r.open(c)
	b := hetm.Batch{Quotas: make([]uint32, hetm.MaxCalls), Results: make([]hetm.Result, hetm.MaxCalls)}
	const size = 8 + 3*16 // of an input
	const lanes = min(hetm.Lanes, hetm.MaxInput/size)
	for lane := range lanes {
		b.Input = encode(b.Input, []step{reduce(lane*line, hetm.Add, 1), reduce(lane*line+8, hetm.Add, 1), reduce(lane*line+16, hetm.Add, 1)})
	}
	b.Input = append(b.Input, make([]byte, hetm.MaxInput-len(b.Input))...)
	for i := range hetm.MaxCalls {
		lane := i % lanes
		b.Calls = append(b.Calls, hetm.Call{Offset: uint32(lane * size), Len: uint32(size), Lane: uint16(lane), Quota: uint16(i)})
	}
	_, err := r.Launch(&b, true)
	must(err)
	want, done := make([]byte, c.Size), 0
	for i, res := range b.Results {
		if at := i % lanes * line; res.Status == speculative {
			want[at], want[at+8], want[at+16], done = want[at]+1, want[at]+1, want[at]+1, done+1
		}
	}
	if done < hetm.MaxCalls/2 { // a device may bound the time of a launch
		failf("%d of %d calls committed", done, hetm.MaxCalls)
	}
	r.expectReplica("after the largest batch", want)
}

package paper

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// deviceBatch is the dispatcher's default for the largest launch.
const deviceBatch = 1024

// feeder keeps a device busy with synthetic transactions, and says when the CPU
// should conflict with them. A discarded transaction is not tried again.
type feeder struct {
	// strikeAt is when the CPU should write the contested word, since the epoch.
	strikeAt atomic.Int64
	// busy is set from start until the last batch has settled or the device failed.
	busy atomic.Bool
	idle chan struct{} // receives when busy is cleared

	mu        sync.Mutex
	plan      feeding
	feeding   bool
	ticking   bool   // one empty call is wanted
	unsettled int    // batches
	held      []bool // by batch ID: waiting for its round to end
	holding   int
	rounds    int
	strikes   int // over all runs, so that they fall at ever new points of a round

	commits, increments uint64
	fault               error
}

// feeding is the device's part in one run.
type feeding struct {
	generator
	deadline  time.Time
	round     time.Duration
	conflicts conflicts
	contested transaction
	seat      func() // or nil
}

// conflicts dooms some of every few rounds, evenly spread. Chance would need far
// longer runs to give the same share.
type conflicts struct{ doomed, of int }

const never = math.MaxInt64

var epoch = time.Now()

func newFeeder() *feeder {
	f := &feeder{idle: make(chan struct{}, 1)}
	f.strikeAt.Store(never)
	return f
}

// start feeds the device whole rounds, until one ends after the deadline.
func (f *feeder) start(plan feeding) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.plan, f.feeding, f.rounds, f.commits = plan, true, 0, 0
	f.markBusy()
	f.planRound()
}

// tick asks for one empty call. That ships the CPU's logs, and keeps the region
// shipping them as they fill.
func (f *feeder) tick() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ticking = true
	f.markBusy()
}

func (f *feeder) markBusy() { f.busy.Store(f.fault == nil) }

func (f *feeder) markIdle() {
	f.busy.Store(false)
	select {
	case f.idle <- struct{}{}:
	default:
	}
}

// wait returns the totals once nothing is in flight: the commits since start,
// and the increments ever.
func (f *feeder) wait() (commits, increments uint64, fault error) {
	for f.busy.Load() {
		<-f.idle
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.commits, f.increments, f.fault
}

func (f *feeder) planRound() {
	at := int64(never)
	if c := f.plan.conflicts; f.feeding && c.doomed > 0 && f.rounds*c.doomed%c.of < c.doomed {
		_, point := math.Modf(0.5 + float64(f.strikes)*math.Phi)
		f.strikes++
		// The margins keep the write after the round's first cut and before its last.
		at = int64(time.Since(epoch)) + int64((0.05+0.9*point)*float64(f.plan.round))
	}
	f.strikeAt.Store(at)
}

// strikeDue reports, once for each doomed round, that its moment has come.
func (f *feeder) strikeDue(now time.Time) bool {
	at := f.strikeAt.Load()
	return int64(now.Sub(epoch)) >= at && f.strikeAt.CompareAndSwap(at, never)
}

func (f *feeder) Fill(b *hetm.Batch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var t transaction
	switch {
	case f.feeding:
		if f.plan.seat != nil {
			f.plan.seat()
		}
		if f.plan.conflicts.of > 0 {
			addCall(b, &f.plan.contested)
		}
		for len(b.Calls) < deviceBatch {
			f.plan.next(&t)
			addCall(b, &t)
		}
	case f.ticking:
		addCall(b, &t)
	default:
		return
	}
	b.Quotas = append(b.Quotas, 0)
	f.ticking = false
	f.unsettled++
}

// addCall gives each call a lane of its own, since none depends on another.
func addCall(b *hetm.Batch, t *transaction) {
	b.Calls = append(b.Calls, hetm.Call{Offset: uint32(len(b.Input)), Len: encodedSize, Lane: uint16(len(b.Calls))})
	b.Input = t.encode(b.Input)
}

func (f *feeder) Settle(b *hetm.Batch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for len(f.held) <= b.ID {
		f.held = append(f.held, false)
	}
	var commits, increments uint64
	var t transaction
	for i := range b.Results {
		switch b.Results[i].Status {
		case hetm.Speculative:
			f.held[b.ID] = true
			f.holding++
			return
		case hetm.Committed:
			t.decode(b.Input[i*encodedSize:])
			commits += uint64(min(t.reads, 1)) // a tick is no work
			increments += t.increments()
		}
	}
	f.commits, f.increments = f.commits+commits, f.increments+increments
	if f.held[b.ID] {
		f.held[b.ID] = false
		f.holding--
	}
	if f.holding == 0 && f.feeding {
		f.rounds++
		f.feeding = f.rounds%max(1, f.plan.conflicts.of) != 0 || time.Now().Before(f.plan.deadline)
		f.planRound()
	}
	if f.unsettled--; f.unsettled == 0 && !f.feeding && !f.ticking {
		f.markIdle()
	}
}

func (f *feeder) Health(cause error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if cause != nil {
		f.fault, f.feeding = cause, false
		f.markIdle()
	}
}

package cache

import (
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// Batch is operations that go through the cache together, which overlaps their
// memory accesses and gives a device something worth launching. Each is a
// transaction of its own, and those on one key take effect in order.
//
// The zero value is ready. A batch serves one goroutine at a time; reused, it
// allocates nothing.
type Batch struct {
	// Ops is the operations, in order. Add appends one.
	Ops []Op
	// Buffer is how many bytes of values one Do returns at most, from each side,
	// unless a single value is larger. The default is 32 KiB.
	Buffer int
	// Grow, if set, supplies at least n bytes for a value too large for that.
	// It is called outside any transaction and may block.
	// The memory is in use until the next Do or Reset, or the next call to Grow.
	Grow func(n int) []byte
	// InPlace makes a Get return a value longer than MaxInline as Result.Pages,
	// with no copy. One Do then returns about 1 MiB of Footprint at most, and one more.
	// Such a batch ends a store in NoMemory where others wait for concurrent calls
	// to finish copying large values.
	InPlace bool

	cache *Cache
	lane  int
	own   bool // it is the cache's: InPlace gives each large value memory of its own
	job   dispatch.Job[*Batch]
	phase phase
	host  host
	txn   txn

	states   []opState // one for each of Ops
	settled  []bool
	returned int // the operations before this one have been handed back
	stopped  int // the operation that lacks txn.lack
	denied   int // the operation that memory was denied to, plus one

	values   values
	upcoming prefetcher

	waiting atomic.Bool // for the device, after Submit
	ready   func()      // the caller's
	onReady func()

	device space.Writer // takes the rooms of the device's calls
	update *update      // for kindUpdate
}

// A batch goes through these phases, and Reset takes it back to the first.
type phase uint8

const (
	filling   phase = iota
	prepared        // its requests are ready for the dispatcher
	submitted       // the device may have run some, and none is settled
	running
)

// The kinds of transaction. Migration keeps a history for each.
const (
	kindRead uint8 = iota
	kindWrite
	kindCPUOnly // it works on pages, or needs room of a size that is not known beforehand
	kindUpdate  // a multi-key transaction
)

// Add appends an operation, and returns it to be filled in before the next Add.
func (b *Batch) Add(kind Kind, key []byte) *Op {
	b.Ops = append(b.Ops, Op{})
	op := &b.Ops[len(b.Ops)-1]
	op.Kind, op.Key = kind, key
	return op
}

// lends reports whether large values go to the user as Pages.
func (b *Batch) lends() bool { return b.InPlace && !b.own }

// Pending reports whether Do has operations left to return.
func (b *Batch) Pending() bool { return b.returned < len(b.Ops) }

// Do runs the batch and returns its next operations, finally committed and in
// order: all of them, unless their values fill the batch's buffer. So:
//
//	for b.Pending() {
//		for _, op := range c.Do(b) { … }
//	}
//
// Keys and values must stay unchanged, and nothing may be added, until then.
func (c *Cache) Do(b *Batch) []Op {
	b.mustNotBeWaiting()
	if !b.Pending() {
		return nil
	}
	b.values.rewind(b)
	end := b.advance(c)
	for end < len(b.Ops) && b.values.enlarge(b, end) {
		end = b.advance(c)
	}
	ops := b.Ops[b.returned:end]
	b.returned = end
	return ops
}

// advance runs operations until all are done or one lacks a buffer for its
// value. It returns the first that is not done, with those before it settled.
func (b *Batch) advance(c *Cache) (end int) {
	b.bind(c)
	if !c.enter(b.lane) {
		return b.refuse()
	}
	defer c.leave(b.lane)
	if b.phase == filling {
		b.prepare()
	}
	for giveUp := (time.Time{}); ; {
		finished := b.dispatch()
		if end = b.settle(); finished || b.txn.lack.what == wantBuffer {
			return end
		}
		if !c.supply(&b.txn, &b.Ops[b.stopped], b.lane) && !b.awaitHolds(&giveUp) {
			b.denied = b.stopped + 1
		}
	}
}

// dispatch reports false if the CPU stopped at an operation that lacks something.
func (b *Batch) dispatch() (finished bool) {
	c, from := b.cache, b.phase
	if b.phase = running; from == prepared {
		return c.dispatcher.Run(&b.job)
	}
	if from == submitted {
		c.lanes[b.lane].submitted.Add(-1)
	}
	return c.dispatcher.Resume(&b.job)
}

// settle accounts for the operations that have become final, and returns the
// first that is not.
func (b *Batch) settle() (end int) {
	c := b.cache
	b.decodeOutputs()
	ledger := c.openLedger(b.lane, b.txn.now)
	end = len(b.Ops)
	for i := b.returned; i < len(b.Ops); i++ {
		if b.settled[i] {
			continue
		}
		op, s := &b.Ops[i], &b.states[i]
		if !b.job.Done(i) {
			if end = min(end, i); s.room.Size > 0 || s.pin.Held() {
				c.undo(s)
			}
			continue
		}
		b.settled[i] = true
		if b.host.staged.state == s {
			b.host.staged.finish(c)
		}
		if s.pin.Held() {
			b.deliver(op, s)
		}
		ledger.settle(op, s)
	}
	ledger.close()
	if end == len(b.Ops) || b.txn.lack.what != wantRoom && b.txn.lack.what != wantSlot || b.host.staged.state != &b.states[b.stopped] {
		b.host.staged.abandon()
	}
	c.tuneOpened(&b.host.writer, &b.device, b.lane, b.txn.now)
	return end
}

// Submit starts a batch without waiting for the device. If it returns true, the
// device has part of the batch, and the batch must be left alone until ready is
// called: once, from any goroutine. ready must not block. Either way, Do comes next.
func (c *Cache) Submit(b *Batch, ready func()) (waiting bool) {
	if b.mustNotBeWaiting(); !b.Pending() || b.phase != filling {
		return false
	}
	if b.bind(c); !c.enter(b.lane) {
		return false
	}
	defer c.leave(b.lane)
	b.prepare()
	if b.onReady == nil {
		b.onReady = func() {
			ready := b.ready
			b.waiting.Store(false)
			ready()
		}
	}
	b.phase, b.ready = submitted, ready
	c.lanes[b.lane].submitted.Add(1)
	b.waiting.Store(true)
	if waiting = c.dispatcher.Submit(&b.job, b.onReady); !waiting {
		b.waiting.Store(false)
	}
	return waiting
}

func (b *Batch) mustNotBeWaiting() {
	if b.waiting.Load() {
		panic("cache: Batch used while the device has it: wait until Submit's ready function is called")
	}
}

// Reset empties the batch. Operations that Do has not returned may or may not
// have taken effect.
func (b *Batch) Reset() {
	if b.mustNotBeWaiting(); b.phase != filling && b.Pending() {
		b.abandon()
	}
	b.Ops, b.phase, b.returned = b.Ops[:0], filling, 0
	b.values.forget(b)
}

// abandon settles what has committed and was not returned, and lets go of the rest.
func (b *Batch) abandon() {
	c := b.cache
	if !c.enter(b.lane) {
		return
	}
	defer c.leave(b.lane)
	if b.phase == submitted {
		c.lanes[b.lane].submitted.Add(-1)
	}
	b.Ops = b.Ops[:min(len(b.Ops), len(b.states))]
	b.settle()
	b.host.staged.abandon()
	for i := b.returned; i < len(b.Ops); i++ {
		b.Ops[i].Result.Pages.Release()
	}
}

// refuse ends the operations of a cache that is closed.
func (b *Batch) refuse() (end int) {
	for i := b.returned; i < len(b.Ops); i++ {
		if b.phase != running || !b.settled[i] {
			b.Ops[i].Result = Result{Status: Closed}
		}
	}
	return len(b.Ops)
}

func (b *Batch) bind(c *Cache) {
	if b.cache == c {
		b.job.Data = b
		return
	}
	if b.phase != filling {
		panic("cache: Batch given to a second cache before Reset")
	}
	b.cache, b.lane, b.job = c, int(c.nextLane.Add(1))%len(c.lanes), dispatch.Job[*Batch]{Data: b}
	b.host, b.device, b.states = host{Cache: c}, space.Writer{}, nil // a cache that was closed settles no rooms
	b.txn = txn{layout: &c.layout, host: &b.host, scratch: new(scratch), buffer: b.txn.buffer}
}

// prepare gives each operation its hash, its CAS value and its request.
func (b *Batch) prepare() {
	c, n := b.cache, len(b.Ops)
	b.phase, b.denied = prepared, 0
	b.states, b.settled, b.job.Requests = resize(b.states, n), resize(b.settled, n), resize(b.job.Requests, n)
	clear(b.settled)
	absolute, writes := false, uint64(0)
	for i := range b.Ops {
		op, r := &b.Ops[i], &b.job.Requests[i]
		hash := c.hash(op.Key)
		if b.states[i].hash, b.states[i].guess.slot = hash, 0; n == 1 {
			// A lone request has no later one whose work could hide this wait.
			c.layout.warm(c.region.View(), hash, 0)
		}
		r.Kind, r.Home = kindRead, homeOf(hash)
		r.Partition, r.Lane = uint8(c.layout.partitionOf(hash)), uint16(hash>>hashLaneShift)
		r.Strand = uint32(hash)
		if !op.plainGet() {
			r.Kind, writes = op.writeKind(), writes+1
			absolute = absolute || max(op.TTL, op.VivifyTTL, op.RecacheTTL) > maxRelative
		}
		if len(op.Key) > MaxKeyLen {
			r.Kind = kindCPUOnly
		}
	}
	b.txn.moment = c.begin(absolute)
	b.job.OutputLimit = b.values.begin(b)
	b.upcoming.reset(c, writes > 0)
	b.host.inPlace, b.host.writer.Anywhere = b.InPlace, c.noEvict || c.restoring.Load()
	if writes > 0 {
		b.drawCAS(0, writes)
		c.readyDeviceRoom(b.lane, b.txn.now)
	}
}

// drawCAS touches the shared counter once for the whole batch.
func (b *Batch) drawCAS(from int, writes uint64) {
	last := b.cache.lastCAS.Add(writes) - writes
	b.host.redrew = false
	for i := from; i < len(b.Ops); i++ {
		if !b.Ops[i].plainGet() {
			last++
			b.states[i].cas = last
		}
	}
}

// redrawCAS keeps a key's values rising even where its item goes between two
// operations, so that the later one cannot see what it has to pass.
func (b *Batch) redrawCAS(from int) {
	var writes uint64
	for i := from; i < len(b.Ops); i++ {
		if !b.Ops[i].plainGet() {
			writes++
		}
	}
	b.drawCAS(from, writes)
}

func homeOf(hash uint64) dispatch.Side { return dispatch.CPU + dispatch.Side(hash>>63) }

func resize[S ~[]E, E bool | opState | probe | dispatch.Request](s S, n int) S {
	if n > cap(s) {
		return make(S, n, n+n/2)
	}
	return s[:n]
}

// plainGet reports whether the operation needs no input but its key.
func (op *Op) plainGet() bool {
	return op.Kind == Get && op.Modifiers&^(OmitValue|NoBump|Claim) == 0
}

func (op *Op) writeKind() uint8 {
	if op.Kind == Append || op.Kind == Prepend || op.valueLen() > MaxInline || op.has(restoring) {
		return kindCPUOnly
	}
	return kindWrite
}

// runOnCPU is the CPU function of every kind but kindUpdate. A conflict, a lost
// round or a lack makes it run again for the same operation.
func runOnCPU(tx hetm.Tx, b *Batch, i int) error {
	t, c, op, s := &b.txn, b.cache, &b.Ops[i], &b.states[i]
	if b.values.mark(t, i) {
		b.upcoming.advance(b, i)
	}
	if s.room.Size > 0 || s.pin.Held() {
		c.undo(s)
	}
	if b.host.redrew {
		b.redrawCAS(i)
	}
	t.tx, b.host.denied = tx, b.denied == i+1
	if b.values.pinned > mostPinned && i > b.returned {
		return b.stop(i, t.lacks(lack{what: wantBuffer}))
	}
	if err := t.runOn(op, s); err != nil {
		return b.stop(i, err)
	}
	if s.changed {
		if c.anticipate(&s.effect); s.placed > 0 {
			b.upcoming.claimAhead(&c.layout, s.room)
		}
	}
	if s.pin.Held() {
		b.values.pinned += s.pin.Footprint()
	}
	return nil
}

// stop ends the run at an operation that lacks something, and passes on any other error.
func (b *Batch) stop(i int, err error) error {
	if err != errLacks { //nolint:errorlint // never wrapped
		return err
	}
	b.stopped = i
	return hetm.ErrStop
}

// anticipate does what cannot wait until a write is settled, and starts loading what can.
func (c *Cache) anticipate(e *effect) {
	if e.use == overwritten || e.use == counted {
		c.recency.shield(e.slot)
	}
	if e.unlinked != 0 {
		c.heap.PrefetchKill(itemAddr(e.unlinked))
	}
}

package cache

import (
	"bytes"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// Batch is operations that go through the cache together, which overlaps their
// memory accesses and gives a device something worth launching. Each is a
// transaction of its own, and those on one key take effect in order.
//
// The zero value is ready. A batch serves one goroutine at a time; reused, it
// allocates nothing.
type Batch struct {
	Ops []Op
	// Grow, if set, supplies at least n bytes for a value too large for the
	// batch's own 32 KiB. It is called outside any transaction and may block.
	// The memory is in use until the next Do or Reset, or the next call to Grow.
	Grow func(n int) []byte

	cache    *Cache
	job      dispatch.Job[*Batch]
	states   []opState
	started  bool
	returned int // ops that Do has handed back

	own        []byte // values read on the CPU since the last Do
	fromDevice []byte // values read on the device

	// Of the CPU's run.
	txn      txn
	cleaner  cleaner
	current  int    // the op that last ran
	mark     []byte // the buffer before it did
	furthest int
	upcoming []uint64 // the hashes of the ops left to the CPU
	ran      int      // of those
	ahead    mem.Pipeline
	stop     error

	update *Tx // for kindUpdate
}

type opState struct {
	hash  uint64
	trace trace
}

// bufferSize bounds each of a batch's two value buffers.
const bufferSize = 32 << 10

// The kinds of transaction. Migration keeps a history for each.
const (
	kindRead uint8 = iota
	kindWrite
	kindOversized // never worth the bus
	kindUpdate    // a multi-key transaction
)

// maxKernelValue is the largest value that is sent to the device.
const maxKernelValue = bufferSize

// Add appends an operation, and returns it to be filled in before the next Add.
func (b *Batch) Add(kind Kind, key []byte) *Op {
	b.Ops = append(b.Ops, Op{})
	op := &b.Ops[len(b.Ops)-1]
	op.Kind, op.Key = kind, key
	return op
}

// Pending reports whether Do has operations left to return.
func (b *Batch) Pending() bool { return b.returned < len(b.Ops) }

// Reset empties the batch. Operations that Do has not returned may or may not
// have taken effect.
func (b *Batch) Reset() {
	for i := b.returned; b.started && i < len(b.states); i++ {
		if b.job.Done(i) && b.job.Requests[i].Err == nil {
			b.cache.note(&b.Ops[i], &b.states[i], b.txn.now)
		}
	}
	b.Ops, b.started, b.returned = b.Ops[:0], false, 0
	b.txn.buffer, b.txn.found.value, b.mark = nil, nil, nil
}

// Do runs the batch and returns its next operations, finally committed and in
// order: all of them, unless their values fill the batch's buffer. So:
//
//	for b.Pending() {
//		for _, op := range c.Do(b) { … }
//	}
//
// Keys and values must stay unchanged, and nothing may be added, until then.
func (c *Cache) Do(b *Batch) []Op {
	if !b.Pending() {
		return nil
	}
	b.useBuffer(b.own)
	var finished bool
	if b.started {
		finished = c.dispatcher.Resume(&b.job)
	} else {
		b.start(c)
		finished = c.dispatcher.Run(&b.job)
	}
	end := len(b.Ops)
	for !finished {
		for end = b.returned; b.job.Done(end); end++ {
		}
		if !b.clearWay(end) {
			break
		}
		finished, end = c.dispatcher.Resume(&b.job), len(b.Ops)
	}

	ops := b.Ops[b.returned:end]
	for i := b.returned; i < end && len(b.upcoming) < len(b.Ops); i++ { // the CPU warmed only its own
		c.recency.prefetch(b.states[i].trace.slot)
	}
	var stored uint64
	for i := range ops {
		s := &b.states[b.returned+i]
		c.recency.complete(&ops[i].Result, &s.trace, b.txn.now)
		stored += c.note(&ops[i], s, b.txn.now)
	}
	if stored > 0 {
		c.stored.Add(stored)
	}
	b.returned = end
	return ops
}

func (b *Batch) bind(c *Cache) {
	if b.cache != c {
		b.cache, b.job = c, dispatch.Job[*Batch]{OutputLimit: bufferSize}
		b.txn = txn{layout: &c.layout, host: c, scratch: new(scratch), buffer: b.own}
	}
	b.job.Data = b
}

func (b *Batch) start(c *Cache) {
	b.bind(c)
	b.started, b.fromDevice = true, b.fromDevice[:0]
	b.states = resize(b.states, len(b.Ops))
	b.job.Requests = resize(b.job.Requests, len(b.Ops))
	absolute := false
	for i := range b.Ops {
		op := &b.Ops[i]
		hash := c.hash(op.Key)
		if b.states[i].hash = hash; i == 0 {
			// A lone request has no later one whose work could hide this wait.
			c.layout.warm(c.region.View(), hash, 0)
			c.warmRecency(hash)
		}
		r := &b.job.Requests[i]
		r.Kind, r.Home = kindRead, homeOf(hash)
		r.Partition, r.Lane = uint8(c.layout.partitionOf(hash)), uint16(hash>>hashLaneShift)
		r.Strand = uint32(hash)
		if !op.plainGet() {
			r.Kind = kindWrite
			absolute = absolute || max(op.TTL, op.VivifyTTL, op.RecacheTTL) > maxRelative
		}
		if len(op.Value) > maxKernelValue || len(op.Key) > MaxKeyLen {
			r.Kind = kindOversized
		}
	}
	b.txn.moment = c.begin(absolute)
	b.upcoming = b.upcoming[:0]
}

func homeOf(hash uint64) dispatch.Side { return dispatch.CPU + dispatch.Side(hash>>63) }

func resize[S ~[]E, E uint64 | opState | dispatch.Request](s S, n int) S {
	if n > cap(s) {
		return make(S, n, n+n/2)
	}
	return s[:n]
}

// plainGet reports whether the operation needs no input but its key.
func (op *Op) plainGet() bool {
	return op.Kind == Get && op.Modifiers&^(OmitValue|NoBump|Claim) == 0
}

// larger replaces a value buffer that has no room for n more bytes. Values
// already read stay in the old one.
func larger(buffer []byte, n int) []byte {
	return make([]byte, min(max(4*cap(buffer), 2*n, 2048), bufferSize))
}

func (b *Batch) useBuffer(buffer []byte) { b.txn.buffer, b.current, b.furthest = buffer, -1, -1 }

// clearWay removes what stopped the CPU at op i. It reports false if that takes
// handing back the operations before i.
func (b *Batch) clearWay(i int) bool {
	// A round can send the CPU back to an earlier op. Values read beyond it must
	// then outlive the buffer.
	for later := i + 1; later <= b.furthest; later++ {
		b.Ops[later].Result.Value = bytes.Clone(b.Ops[later].Result.Value)
	}
	needs := b.txn.needs
	switch {
	case b.stop == errNeedsSweep: //nolint:errorlint // never wrapped
		b.cache.sweeper.sweep(needs.partition, b.txn.now)
		b.useBuffer(b.txn.buffer)
	case len(b.own) < bufferSize && needs.bytes <= bufferSize:
		b.own = larger(b.own, needs.bytes)
		b.useBuffer(b.own)
	case i > b.returned:
		return false
	case needs.bytes <= len(b.own):
		b.useBuffer(b.own)
	case b.Grow != nil:
		b.useBuffer(b.Grow(needs.bytes))
	default:
		b.useBuffer(make([]byte, needs.bytes))
	}
	return true
}

// runOnCPU is the CPU function of every kind.
func runOnCPU(tx hetm.Tx, b *Batch, i int) error {
	t := &b.txn
	if t.tx = tx; i == b.current {
		t.buffer = b.mark
	} else {
		b.current, b.mark, b.furthest = i, t.buffer, max(b.furthest, i)
		b.cleaner.reset()
		b.warm(i)
	}
	op, s := &b.Ops[i], &b.states[i]
	err := t.run(op, s.hash)
	if err != nil {
		err = b.unblock(op, err)
	}
	s.trace = t.trace
	b.cache.recency.shield(&t.trace)
	return err
}

// unblock deals with an operation that could not go on.
//
//nolint:errorlint // these errors are never wrapped
func (b *Batch) unblock(op *Op, err error) error {
	t, c := &b.txn, &b.cleaner
	if err == errNeedsRoom {
		c.spared, c.protects, c.protected = c.spared[:0], t.trace.protect, t.trace.slot
		// Trying again in the same transaction keeps others from taking the room.
		if err = c.step(t, t.needs); err == nil {
			err = t.run(op, t.hash)
			c.settle(b.cache.recency)
		}
	}
	switch err {
	case nil:
		return nil
	case errNeedsRoom:
		return hetm.ErrAgain
	case errNoRoom:
		if op.Kind == Set && !op.has(CompareCAS) && t.find(op.Key, false) {
			t.unlink(t.partitionOf(t.hash)) // or it would be read stale
		}
		return op.end(NoMemory)
	}
	b.stop = err
	return hetm.ErrStop
}

// warm keeps the prefetching ahead of the CPU, which is about to run op i.
func (b *Batch) warm(i int) {
	if len(b.upcoming) == 0 {
		// Without a branch: half of the operations may have run on the device.
		b.upcoming = resize(b.upcoming, len(b.states))
		n := 0
		for ; i < len(b.states); i++ {
			b.upcoming[n] = b.states[i].hash
			done := 0
			if b.job.Done(i) {
				done = 1
			}
			n += 1 - done
		}
		b.upcoming, b.ran, b.ahead = b.upcoming[:n], 0, mem.Pipeline{}
	}
	l, view := &b.cache.layout, b.cache.region.View()
	b.ahead.Advance(b.ran, len(b.upcoming), func(op, step int) bool {
		hash := b.upcoming[op]
		if step == 0 {
			b.cache.warmRecency(hash)
		}
		return l.warm(view, hash, step)
	})
	b.ran++
}

func (c *Cache) warmRecency(hash uint64) {
	c.recency.prefetch(c.layout.slot(c.layout.firstSet(hash), 0).number)
}

package cache

import (
	"errors"
	"runtime"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// MaxTxOps is the most operations in one transaction.
const MaxTxOps = 1024

// txOverhead is room for the headers and keys of MaxTxOps items.
const txOverhead = MaxTxOps * (longestStart + itemAlign)

const (
	// After fewSlotLacks attempts that lacked a slot, one more slot is not the cure.
	fewSlotLacks = 8
	// mostLacks ends a transaction that no cleaning satisfies.
	mostLacks = 256
)

// ErrTxTooLarge reports a transaction past MaxTxOps or Cache.MaxTxBytes.
var ErrTxTooLarge = errors.New("cache: transaction too large")

// MaxTxBytes returns how many bytes of values one transaction may read and
// write in all: 2 MiB, or less in a cache of a few MiB.
func (c *Cache) MaxTxBytes() int { return min(2<<20, int(c.memory)/8*7-txOverhead) }

// Tx is a running multi-key transaction. It ends when Update's function returns.
type Tx struct{ run *update }

// update is one call of Update.
type update struct {
	batch *Batch
	fn    func(*Tx) error
	err   error // what Update will return

	lacks, slotLacks int // attempts that lacked anything, and those that lacked a slot
	spare            int // blocks that were freed for the last

	// Of the latest attempt.
	steps []*step // those past the length are for reuse
	bytes int     // of values read and written
	taken int     // bytes of room and pages that it took or lacked
}

// step is one operation of an attempt.
type step struct {
	opState
	op     Op // without its key and values
	staged staging
}

// interruption carries an error out through the caller's function.
type interruption struct{ err error }

// Update runs fn as one atomic transaction, on the CPU, whatever the home sides
// of its keys. If fn returns an error, nothing takes effect and Update returns
// that error. fn may run more than once, so it must do nothing that cannot be
// repeated; it must not block, recover panics or call the Cache.
//
// It returns ErrNoMemory if what fn stores cannot be in the cache at once, beside
// the large values that are held. A committed item can still be evicted later, on its own.
func (c *Cache) Update(fn func(tx *Tx) error) error {
	b := c.batches.Get().(*Batch)
	defer c.recycle(b)
	if b.bind(c); !c.enter(b.lane) {
		return ErrClosed
	}
	defer c.leave(b.lane)
	if b.update == nil {
		b.update = &update{batch: b}
	}
	u := b.update
	defer u.end()
	u.fn, b.txn.moment = fn, c.begin(true)
	b.host.inPlace, b.host.denied, b.host.writer.Anywhere = true, false, c.noEvict
	b.job.Requests = append(b.job.Requests[:0], dispatch.Request{Kind: kindUpdate})
	return u.commit()
}

//nolint:errorlint // these errors are never wrapped
func (u *update) commit() error {
	b := u.batch
	for {
		b.cache.dispatcher.Run(&b.job)
		switch u.err {
		case nil:
			u.settle()
			return nil
		case errReplacedInUpdate:
		case errLacks:
			if u.undo(); !u.supply() {
				return ErrNoMemory
			}
		default:
			return u.err
		}
	}
}

// supply makes room between attempts, so that cleaning cannot evict what the
// transaction has written. It reports whether another attempt could succeed.
func (u *update) supply() bool {
	u.lacks++
	switch {
	case u.lacks > mostLacks:
		return false
	case u.batch.txn.lack.what == wantSlot:
		return u.supplySlots()
	}
	return u.supplyBlocks()
}

func (u *update) supplySlots() bool {
	b := u.batch
	c, t := b.cache, &b.txn
	if u.slotLacks++; u.slotLacks <= fewSlotLacks {
		return c.widen(MaxTxOps, b.lane, t.now) || c.makeSlot(t.hash, b.lane, t.now)
	}
	// The transaction's own keys fill the shard, and they are gone between attempts.
	if u.slotLacks == fewSlotLacks+1 {
		c.crowding.Add(1)
	}
	return c.makeSlots(t.hash, b.lane, t.now)
}

func (u *update) supplyBlocks() bool {
	b := u.batch
	c, t, l := b.cache, &b.txn, &b.cache.layout
	if t.lack.what == wantPages && c.heap.Holding() && !c.heap.WillFit(u.taken) {
		return false
	}
	// How much more the function will store is not known. Asking for a multiple
	// keeps the attempts few, and what is left over serves later writes.
	had, took := c.heap.Available(), u.taken>>l.Shift+1
	most := min((c.MaxTxBytes()+txOverhead)>>l.Shift*9/8+2*l.Partitions, l.Limit-4*l.Partitions, max(c.heap.Freeable(), 1))
	u.spare = min(max(2*took, min(8*took, l.Limit/16), 2*u.spare), most)
	freed := c.freeBlocks(u.spare, b.lane, anywhere, t.now)
	privatized := false
	if t.lack.what == wantPages {
		privatized, _ = c.heap.Privatize(u.spare)
		runtime.Gosched() // other calls may hold what it lacks
	}
	return freed || privatized || c.heap.Available() > had
}

// end gives back all that was not settled, even after a panic.
func (u *update) end() {
	if u.undo(); u.slotLacks > fewSlotLacks {
		u.batch.cache.crowding.Add(-1)
	}
	u.fn, u.lacks, u.slotLacks, u.spare = nil, 0, 0, 0
}

// errUndo aborts the transaction, whose own error is in update.err. Passing that
// error on would let a caller's hetm.ErrAgain commit.
var errUndo = errors.New("cache: transaction undone")

func runUpdate(htx hetm.Tx, b *Batch, _ int) error {
	u := b.update
	b.txn.tx = htx
	if u.err = u.attempt(); u.err != nil {
		return errUndo
	}
	return nil
}

func (u *update) attempt() (err error) {
	u.undo()
	u.bytes, u.taken = 0, 0
	tx := &Tx{u}
	defer func() {
		tx.run = nil
		switch p := recover().(type) {
		case nil:
		case interruption:
			err = p.err
		default:
			panic(p)
		}
	}()
	return u.fn(tx)
}

// undo gives back what an attempt took, the latest first.
func (u *update) undo() {
	for i := len(u.steps) - 1; i >= 0; i-- {
		u.batch.cache.undo(&u.steps[i].opState)
		u.steps[i].staged.abandon()
	}
	u.steps, u.batch.host.staged = u.steps[:0], staging{}
}

func (u *update) settle() {
	b := u.batch
	c := b.cache
	ledger := c.openLedger(b.lane, b.txn.now)
	for _, s := range u.steps {
		if s.staged.state != nil {
			s.staged.finish(c)
		}
		ledger.settle(&s.op, &s.opState)
	}
	ledger.close()
	c.lanes[b.lane].extraCommits.Add(int64(len(u.steps)) - 1)
	c.tuneOpened(&b.host.writer, &b.device, b.lane, b.txn.now)
}

// Do runs op at once and fills in its result. It sees the transaction's earlier
// writes. A value that it reads is the caller's to keep.
func (tx *Tx) Do(op *Op) {
	u := tx.run
	if u == nil {
		panic("cache: Tx used outside the function that Update gave it to")
	}
	if len(u.steps) == MaxTxOps {
		panic(interruption{ErrTxTooLarge})
	}
	c, s := u.batch.cache, u.nextStep()
	if s.hash = c.hash(op.Key); !op.plainGet() {
		s.cas = c.lastCAS.Add(1)
	}
	u.run(op, s)
	if s.use >= counted {
		u.charge(int(op.Result.Size))
	}
	if u.taken += int(s.room.Size); s.pin.Held() && op.Kind == Get {
		u.charge(s.pin.Len())
		op.Result.Value = make([]byte, s.pin.Len())
		copyOut(op.Result.Value, s.pin, 0)
	}
	s.op = Op{Kind: op.Kind, Modifiers: op.Modifiers, Result: Result{Status: op.Result.Status, Size: op.Result.Size, Marks: op.Result.Marks}}
	if s.use == peeked || s.use == fetched {
		c.recency.complete(&op.Result, s.slot, u.batch.txn.now)
	}
	if s.use > peeked && s.use < inserted {
		c.recency.shield(s.slot) // also from the cleaning before another attempt
	}
}

func (u *update) nextStep() *step {
	n := len(u.steps)
	if n < cap(u.steps) && u.steps[:n+1][n] != nil {
		u.steps = u.steps[:n+1]
	} else {
		u.steps = append(u.steps, new(step))
	}
	return u.steps[n]
}

// run runs an operation, and gets it what it lacks if that takes no cleaning.
func (u *update) run(op *Op, s *step) {
	t := &u.batch.txn
	t.buffer = nil
	for reclaimed := (effect{}); ; {
		t.host.staged = s.staged
		err := t.runOn(op, &s.opState)
		if reclaimed.changed { // by an earlier run, which nothing has undone
			e := t.change()
			e.unlinked, e.dropped, op.Result.Marks = reclaimed.unlinked, reclaimed.dropped, op.Result.Marks|Expired
			s.effect = *e
		}
		switch {
		case err == nil:
			return
		case err != errLacks: //nolint:errorlint // never wrapped
			panic(interruption{errReplacedInUpdate})
		case t.lack.what == wantBuffer:
			u.charge(t.found.size)
			t.buffer = make([]byte, t.lack.bytes)
		case t.lack.what != wantPages || !u.stage(op, s):
			u.taken += t.lack.bytes
			panic(interruption{errLacks})
		}
		reclaimed = s.effect
	}
}

// stage puts an operation's large value in pages, if there are enough. It always
// copies, since adding to a value in its place may have to wait.
func (u *update) stage(op *Op, s *step) bool {
	t, c := &u.batch.txn, u.batch.cache
	st := staging{base: basisOf(t, op, t.lack.found)}
	size := int(st.base.window.Size) + op.valueLen()
	if u.bytes+size > c.MaxTxBytes() {
		panic(interruption{ErrTxTooLarge})
	}
	if !st.adopt(c, op) {
		var old space.Hold
		if st.base.window.Ref != 0 {
			if t.pinFound() != nil {
				panic(interruption{errReplacedInUpdate})
			}
			old = s.pin
			defer s.unpin()
		}
		u.taken += size
		pages, ok := c.heap.NewBlob(size)
		for ok && pages.Len() < size {
			if ok = pages.Grow(size-pages.Len(), false) > 0; !ok {
				pages.Release()
			}
		}
		if !ok {
			return false
		}
		if at, _ := offsets(op, st.base); old.Held() {
			copyHeld(pages, at, old)
		}
		st.fill(op, pages)
	}
	st.state = &s.opState
	s.staged = st
	return true
}

// errReplacedInUpdate is errReplaced for a transaction that must be undone first.
var errReplacedInUpdate = errors.New("cache: an item was replaced during the transaction")

func (u *update) charge(bytes int) {
	if u.bytes += bytes; u.bytes > u.batch.cache.MaxTxBytes() {
		panic(interruption{ErrTxTooLarge})
	}
}

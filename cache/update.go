package cache

import (
	"errors"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// MaxTxOps is the most operations in one transaction.
const MaxTxOps = 1024

// txOverhead is room for the headers and keys of MaxTxOps items.
const txOverhead = MaxTxOps * (longestStart + itemAlign)

// ErrTxTooLarge reports a transaction past MaxTxOps or Cache.MaxTxBytes.
var ErrTxTooLarge = errors.New("cache: transaction too large")

// MaxTxBytes returns how many bytes of values one transaction may read and
// write in all: 2 MiB, or less in a cache of a few MiB.
func (c *Cache) MaxTxBytes() int { return min(2<<20, c.layout.arenaSize-txOverhead) }

// Tx is a running multi-key transaction.
type Tx struct {
	batch *Batch
	fn    func(*Tx) error
	err   error // what Update will return

	bytes int
	done  []txOp
	// The room, by partition, that this attempt has used and that the attempts
	// so far are known to need. Room is made only before fn starts, so that
	// cleaning cannot evict what the transaction has read or written.
	used, needed [maxPartitions]need
}

type txOp struct {
	op    Op // without its key and values
	state opState
}

// interruption carries an error out through the caller's function.
type interruption struct{ err error }

// Update runs fn as one atomic transaction, on the CPU, whatever the home sides
// of its keys. If fn returns an error, nothing takes effect and Update returns
// that error. fn may run more than once, so it must do nothing that cannot be
// repeated; it must not block, recover panics or call the Cache.
//
// A committed item can still be evicted later, on its own.
func (c *Cache) Update(fn func(tx *Tx) error) error {
	b := c.batches.Get().(*Batch)
	b.bind(c)
	if b.update == nil {
		b.update = &Tx{batch: b}
	}
	tx := b.update
	tx.fn, tx.needed = fn, [maxPartitions]need{}
	b.txn.moment = c.begin(true)
	b.cleaner.reset()
	b.job.Requests = append(b.job.Requests[:0], dispatch.Request{Kind: kindUpdate})
	for tx.err = errNeedsRoom; errors.Is(tx.err, errNeedsRoom); {
		for finished := c.dispatcher.Run(&b.job); !finished; finished = c.dispatcher.Resume(&b.job) {
			c.sweeper.sweep(b.txn.needs.partition, b.txn.now)
		}
	}
	err := tx.err
	if err == nil {
		for i := range tx.done {
			c.stored.Add(c.note(&tx.done[i].op, &tx.done[i].state, b.txn.now))
		}
		c.extraCommits.Add(int64(len(tx.done)) - 1)
	}
	tx.fn = nil
	b.Reset()
	c.batches.Put(b)
	return err
}

// errUndo aborts the transaction, whose own error is in Tx.err. Passing that
// error on would let a caller's hetm.ErrAgain commit.
var errUndo = errors.New("cache: transaction undone")

//nolint:errorlint // these errors are never wrapped
func runUpdate(htx hetm.Tx, b *Batch, _ int) error {
	tx := b.update
	b.txn.tx = htx
	switch err := tx.makeRoom(); err {
	case nil:
		tx.err = tx.attempt()
	case errNeedsRoom:
		b.cleaner.settle(b.cache.recency)
		return hetm.ErrAgain
	case errNeedsSweep:
		return hetm.ErrStop
	default:
		tx.err = ErrNoMemory
	}
	if tx.err != nil {
		return errUndo
	}
	b.cleaner.settle(b.cache.recency)
	return nil
}

// makeRoom takes a step towards each need, and returns errNeedsRoom unless all
// are then met.
func (tx *Tx) makeRoom() error {
	t, c := &tx.batch.txn, &tx.batch.cleaner
	met := func(n need) bool {
		r := t.readRing(n.partition)
		return r.room() >= n.bytes && r.items+n.slots <= t.maxItems
	}
	c.spared, c.homeOnly = c.spared[:0], true
	for _, n := range tx.needed[:t.partitions] {
		if n.bytes == 0 || met(n) {
			continue
		}
		t.needs = n
		if err := c.step(t, n); err != nil {
			return err
		}
		if !met(n) {
			return errNeedsRoom
		}
		c.swept = 0
	}
	return nil
}

func (tx *Tx) attempt() (err error) {
	tx.bytes, tx.done, tx.used = 0, tx.done[:0], [maxPartitions]need{}
	defer func() {
		switch p := recover().(type) {
		case nil:
		case interruption:
			err = p.err
		default:
			panic(p)
		}
	}()
	return tx.fn(tx)
}

// Do runs op at once and fills in its result. It sees the transaction's earlier
// writes. A value that it reads is the caller's to keep.
func (tx *Tx) Do(op *Op) {
	t, c := &tx.batch.txn, tx.batch.cache
	hash := c.hash(op.Key)
	t.buffer, t.needs = nil, need{}
	err := t.run(op, hash)
	if errors.Is(err, errNeedsBuffer) {
		tx.charge(t.needs.bytes)
		t.buffer, t.needs = make([]byte, t.needs.bytes), need{}
		err = t.run(op, hash)
	}

	n := t.needs
	used := &tx.used[n.partition]
	used.bytes += n.bytes
	tx.used[t.partitionOf(hash)].slots += n.slots
	if err != nil {
		tx.charge(max(0, n.bytes-longestStart-itemAlign))
		if !c.noEvict {
			// Asking for double keeps the attempts few.
			used.bytes, used.slots = min(2*used.bytes, t.arenaSize), 2*used.slots
		}
		needed := &tx.needed[n.partition]
		*needed = need{n.partition, max(needed.bytes, used.bytes), max(needed.slots, used.slots)}
		panic(interruption{errNeedsRoom})
	}
	if t.trace.use >= counted {
		tx.charge(int(op.Result.Size))
	}
	if len(tx.done) == MaxTxOps {
		panic(interruption{ErrTxTooLarge})
	}
	if op.Result.Status == NoMemory {
		panic(interruption{ErrNoMemory})
	}
	c.recency.complete(&op.Result, &t.trace, t.now)
	c.recency.shield(&t.trace)
	brief := Op{Kind: op.Kind, Modifiers: op.Modifiers, Result: Result{Status: op.Result.Status, TTL: op.Result.TTL}}
	tx.done = append(tx.done, txOp{brief, opState{hash, t.trace}})
}

func (tx *Tx) charge(bytes int) {
	if tx.bytes += bytes; tx.bytes > tx.batch.cache.MaxTxBytes() {
		panic(interruption{ErrTxTooLarge})
	}
}

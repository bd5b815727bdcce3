package cache

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// Cache is safe for concurrent use.
type Cache struct {
	layout     layout
	limit      int64
	noEvict    bool
	seed       maphash.Seed
	clock      clock
	region     *hetm.Region
	dispatcher *dispatch.Dispatcher[*Batch]
	recency    recency
	sweeper    sweeper
	admin      caretaker     // statistics, walks, flushes
	flushAt    atomic.Uint32 // a moment, or never; written under admin.mu
	batches    sync.Pool

	_            [hetm.LineSize]byte
	lastCAS      atomic.Uint64
	stored       atomic.Uint64
	extraCommits atomic.Int64 // operations of multi-key transactions, beyond one each
}

// New makes an empty cache.
func New(o Options) (*Cache, error) {
	o.Memory, o.MaxValue = cmp.Or(o.Memory, 64<<20), cmp.Or(o.MaxValue, 1<<20)
	switch {
	case o.Memory < 2<<20:
		return nil, fmt.Errorf("memory of %d bytes: use at least 2 MiB", o.Memory)
	case o.MaxValue < 0 || o.MaxValue > 1<<30 || int64(o.MaxValue) > o.Memory/2:
		return nil, fmt.Errorf("largest value of %d bytes: use at most 1 GiB and at most half the memory, %d", o.MaxValue, o.Memory/2)
	}
	c := &Cache{
		layout:  newLayout(o.Memory, o.MaxValue, o.Region.Granule),
		limit:   o.Memory,
		noEvict: o.NoEvict,
		seed:    maphash.MakeSeed(),
		clock:   newClock(o.Clock),
	}
	c.lastCAS.Store(o.LastCAS)
	c.batches.New = func() any { return new(Batch) }
	l := &c.layout
	o.Region.Partitions = l.partitions
	var err error
	if c.region, err = hetm.NewRegion(int64(l.partitions*l.partitionSize), o.Region); err != nil {
		return nil, err
	}
	both := dispatch.Transaction[*Batch]{CPU: runOnCPU, Kernel: newKernel(*l), Encode: encodeOp, Decode: decodeResult}
	c.dispatcher, err = dispatch.New(c.region, o.Dispatch, []dispatch.Transaction[*Batch]{
		kindRead:      both,
		kindWrite:     both,
		kindOversized: {CPU: runOnCPU},
		kindUpdate:    {CPU: runUpdate},
	}...)
	if err == nil {
		c.recency, err = mem.Map(4 * l.partitions * l.sets * ways)
	}
	if err != nil {
		return nil, errors.Join(err, c.region.Close())
	}
	c.admin.init(c)
	c.sweeper.start(c)
	return c, nil
}

// Close frees the cache's memory. Every other call must have returned.
func (c *Cache) Close() error {
	c.sweeper.stop()
	c.admin.mu.Lock()
	defer c.admin.mu.Unlock()
	if c.admin.worker == nil {
		return nil
	}
	c.admin.worker = nil
	return errors.Join(c.region.Close(), mem.Unmap(c.recency))
}

// MaxValue returns the size of the largest value.
func (c *Cache) MaxValue() int { return c.layout.maxValue }

func (c *Cache) hash(key []byte) uint64 { return maphash.Bytes(c.seed, key) }

// begin reads the clock for some operations, and first carries out a delayed
// flush that has come due.
func (c *Cache) begin(withWall bool) (m moment) {
	if withWall {
		m = c.clock.nowWithWall()
	} else {
		m = c.clock.now()
	}
	if at := seconds(c.flushAt.Load()); at != never && at <= m.now {
		c.flushIfDue(m.now)
	}
	return m
}

// note tells the host's tables of a committed operation, and returns 1 if it
// stored an item.
func (c *Cache) note(op *Op, s *opState, now seconds) (stored uint64) {
	c.recency.record(&s.trace, now)
	r := &op.Result
	if r.Status != OK || op.Kind == Get && !op.has(UpdateTTL|Vivify) {
		return 0
	}
	if r.TTL >= 0 {
		c.sweeper.expect(c.layout.partitionOf(s.hash), now+seconds(r.TTL))
	}
	if s.trace.use >= overwritten {
		return 1
	}
	return 0
}

// caretaker is a CPU worker for the cache's own transactions, which are no
// client's and stay out of the queues and the commit counts.
type caretaker struct {
	mu     sync.Mutex
	worker *hetm.Worker // nil once the cache is closed
	txn    txn
}

func (k *caretaker) init(c *Cache) {
	k.worker = c.region.NewWorker()
	k.txn = txn{layout: &c.layout, host: c, scratch: new(scratch)}
}

// do runs fn as a transaction, which may be more than once.
func (k *caretaker) do(fn func(t *txn)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.worker != nil {
		_ = k.worker.Do(func(tx hetm.Tx) error { // it returns only this function's errors
			k.txn.tx = tx
			fn(&k.txn)
			return nil
		})
	}
}

// alone runs fn once, with the CPU to itself. The caller holds k.mu.
func (k *caretaker) alone(fn func(t *txn)) {
	if k.worker != nil {
		k.worker.Irrevocably(func(tx hetm.Tx) {
			k.txn.tx = tx
			fn(&k.txn)
		})
	}
}

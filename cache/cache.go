package cache

import (
	"cmp"
	"errors"
	"hash/maphash"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// Cache is safe for concurrent use.
type Cache struct {
	layout     layout
	memory     int64
	noEvict    bool
	seed       maphash.Seed
	clock      clock
	region     *hetm.Region
	heap       *space.Heap
	dispatcher *dispatch.Dispatcher[*Batch]
	recency    recency
	lanes      []lane
	census     atomic.Pointer[census]
	cleaners   []cleaner // one for each stripe, for callers who lack memory
	resizing   [maxPartitions]sync.Mutex
	keeper     keeper
	admin      caretaker // walks, flushes and checks
	batches    sync.Pool
	loads      loads
	closed     bool // changes while all lanes are locked

	limit       atomic.Int64
	flushAt     atomic.Uint32 // a moment, or never; written under admin.mu
	fullIndexes atomic.Uint64 // by partition: at its largest and full, with eviction off
	restoring   atomic.Bool
	crowding    atomic.Int32 // calls of Update that need the indexes no smaller than they are
	onEvict     atomic.Pointer[func(Item)]

	_             [hetm.LineSize]byte
	lastCAS       atomic.Uint64
	_             [hetm.LineSize]byte
	nextLane      atomic.Uint32
	deviceInserts atomic.Bool // the device has opened a segment since blocks were last freed for it
	leanRecency   atomic.Bool // see makeWayForLarge
	evictedIdle   atomic.Uint32
}

// New makes an empty cache.
func New(o Options) (_ *Cache, err error) {
	if err := o.resolve(); err != nil {
		return nil, err
	}
	workers := max(cmp.Or(o.Dispatch.Workers, runtime.GOMAXPROCS(0)), 1)
	c := &Cache{
		layout:  newLayout(&o, workers),
		memory:  o.Memory,
		noEvict: o.NoEvict,
		seed:    maphash.MakeSeed(),
		clock:   newClock(o.Clock),
		lanes:   make([]lane, min(max(2*workers, 8), 64)),
	}
	l := &c.layout
	c.limit.Store(o.Memory)
	c.lastCAS.Store(o.LastCAS)
	c.census.Store(newCensus(0, len(c.lanes)))
	c.batches.New = func() any { return &Batch{own: true} }
	o.Region.Partitions = l.Partitions
	if c.region, err = hetm.NewRegion(int64(l.size()), o.Region); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.free())
		}
	}()
	both := dispatch.Transaction[*Batch]{CPU: runOnCPU, Kernel: newKernel(*l), Encode: encodeOp, Decode: decodeResult}
	if c.dispatcher, err = dispatch.New(c.region, o.Dispatch, []dispatch.Transaction[*Batch]{
		kindRead:    both,
		kindWrite:   both,
		kindCPUOnly: {CPU: runOnCPU},
		kindUpdate:  {CPU: runUpdate},
	}...); err != nil {
		return nil, err
	}
	if c.heap, err = space.New(c.region, l.Geometry, o.Eviction == LRU); err != nil {
		return nil, err
	}
	if err = c.recency.init(c.heap, l.Partitions*l.partitionSlots(), o.Eviction == LRU); err != nil {
		return nil, err
	}
	c.cleaners = make([]cleaner, l.Stripes)
	for i := range c.cleaners {
		c.cleaners[i].init(c)
	}
	c.admin.init(c)
	c.keeper.start(c)
	return c, nil
}

// ErrClosed reports a call to a cache that has been closed.
var ErrClosed = errors.New("cache: closed")

// Close frees the cache's memory, once the calls that are running have returned.
// Later operations end with the status Closed, and later calls with ErrClosed.
// It fails, and leaves the cache open, while any Pages are held.
func (c *Cache) Close() error {
	c.exclude()
	wasClosed, holding := c.closed, c.heap.Holding()
	c.closed = wasClosed || !holding
	c.admit()
	switch {
	case wasClosed:
		return nil
	case holding:
		return errors.New("cache: cannot close while large values are held: release all Pages, and reset unfinished batches, first")
	}
	c.keeper.stop()
	return c.free()
}

// free closes the region first: until then the device's driver may use the tables.
func (c *Cache) free() error {
	err := errors.Join(c.region.Close(), c.recency.close())
	if c.heap != nil {
		err = errors.Join(err, c.heap.Close())
	}
	return err
}

// MaxValue returns the size of the largest value.
func (c *Cache) MaxValue() int { return c.layout.maxValue }

// MaxBatch returns the most operations that one launch on the device can have.
func (c *Cache) MaxBatch() int { return c.dispatcher.MaxBatch() }

// OnEvict sets a function that hears of each live item that is evicted, or with
// nil removes it. The item has no Value, and its Key is valid only during the
// call. The function must not block or call the Cache.
func (c *Cache) OnEvict(fn func(Item)) {
	if fn == nil {
		c.onEvict.Store(nil)
	} else {
		c.onEvict.Store(&fn)
	}
}

// Home returns the side that runs a key's operations under dispatch.Affinity. It
// differs from one Cache to the next.
func (c *Cache) Home(key []byte) dispatch.Side { return homeOf(c.hash(key)) }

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

// caretaker is a CPU worker for the cache's own transactions, which are no
// client's and stay out of the queues and the commit counts.
type caretaker struct {
	mu     sync.Mutex
	worker *hetm.Worker
	txn    txn
	host   host
	state  opState
}

func (k *caretaker) init(c *Cache) {
	k.worker, k.host = c.region.NewWorker(), host{Cache: c, state: &k.state}
	k.txn = txn{layout: &c.layout, host: &k.host, scratch: new(scratch)}
}

// do runs fn as a transaction, which may be more than once. The caller holds k.mu.
func (k *caretaker) do(fn func(t *txn) error) error {
	return k.worker.Do(func(tx hetm.Tx) error {
		k.txn.tx = tx
		return fn(&k.txn)
	})
}

// alone runs fn once, with the CPU to itself. The caller holds k.mu.
func (k *caretaker) alone(fn func(t *txn)) {
	k.worker.Irrevocably(func(tx hetm.Tx) {
		k.txn.tx = tx
		fn(&k.txn)
	})
}

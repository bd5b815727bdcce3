package cache

import (
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
)

// lane is what a caller writes on every call. There are several, and a batch
// keeps to one, so that cores do not share these lines.
type lane struct {
	calls        sync.RWMutex // read-locked during each call, so that Close can wait for them
	submitted    atomic.Int64 // batches that the device may have run and no one has settled
	hits, misses atomic.Uint64
	stored       atomic.Uint64
	reclaimed    atomic.Uint64
	unfetched    atomic.Uint64 // of those
	extraCommits atomic.Int64  // operations of multi-key transactions, beyond one each
	_            [2 * hetm.LineSize]byte
}

// enter begins a call, unless the cache is closed. Calls do not nest.
func (c *Cache) enter(lane int) bool {
	calls := &c.lanes[lane].calls
	if calls.RLock(); c.closed {
		calls.RUnlock()
		return false
	}
	return true
}

func (c *Cache) leave(lane int) { c.lanes[lane].calls.RUnlock() }

// exclude waits for all calls to return, and holds new ones back until admit.
func (c *Cache) exclude() {
	for i := range c.lanes {
		c.lanes[i].calls.Lock()
	}
}

func (c *Cache) admit() {
	for i := range c.lanes {
		c.lanes[i].calls.Unlock()
	}
}

// census counts the items of one generation, by lane. A flush replaces it.
type census struct {
	generation uint32
	lanes      []censusLane
}

type censusLane struct {
	items [maxPartitions]atomic.Int64
	bytes atomic.Int64 // in segments
	_     [hetm.LineSize]byte
}

func newCensus(generation uint32, lanes int) *census {
	return &census{generation, make([]censusLane, lanes)}
}

// items may lag behind commits, which are counted in any order.
func (s *census) items(partition int) int {
	var n int64
	for i := range s.lanes {
		n += s.lanes[i].items[partition].Load()
	}
	return int(max(n, 0))
}

func (s *census) allItems(partitions int) (n int) {
	for p := range partitions {
		n += s.items(p)
	}
	return n
}

func (s *census) bytes() int {
	var n int64
	for i := range s.lanes {
		n += s.lanes[i].bytes.Load()
	}
	return int(max(n, 0))
}

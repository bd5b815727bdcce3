package cache

import (
	"cmp"
	"fmt"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// Options configures a cache. The zero value is a 64 MiB cache on the CPU alone.
type Options struct {
	// Memory is the size of one replica in bytes, index included: 2 MiB or
	// more. The default is 64 MiB. A replica maps about 1% more, to clean with.
	Memory int64
	// MaxValue is the largest value in bytes, at most half of Memory and at
	// most 1 GiB. The default is 1 MiB.
	MaxValue int
	// NoEvict makes a full cache refuse new items with NoMemory.
	NoEvict bool
	// Eviction is the order in which items are evicted. The default is Adaptive.
	Eviction Eviction
	// LastCAS is a value that every CAS value the cache hands out will exceed.
	// A restored cache passes its predecessor's Stats.LastCAS.
	LastCAS uint64
	// Clock replaces the system's clocks.
	Clock Clock
	// Region tunes the transactional memory. The cache sets Partitions itself.
	Region hetm.Options
	// Dispatch chooses the device and how work is shared with it.
	Dispatch dispatch.Options
}

// Eviction is an order of eviction.
type Eviction string

// The orders of eviction.
const (
	// Adaptive keeps items that have been used again over those that have not,
	// and learns from its misses how long to wait for that second use.
	Adaptive Eviction = "adaptive"
	// LRU evicts among the least recently used eighth of the items, as near to
	// the HeTM paper's order as a log allows. It is slower, and holds fewer of the tiniest items.
	LRU Eviction = "lru"
)

func (o *Options) resolve() error {
	o.Memory, o.MaxValue, o.Eviction = cmp.Or(o.Memory, 64<<20), cmp.Or(o.MaxValue, 1<<20), cmp.Or(o.Eviction, Adaptive)
	switch {
	case o.Memory < leastMemory:
		return fmt.Errorf("memory of %d bytes: use at least 2 MiB", o.Memory)
	case o.MaxValue < 0 || o.MaxValue > 1<<30 || int64(o.MaxValue) > o.Memory/2:
		return fmt.Errorf("largest value of %d bytes: use at most 1 GiB and at most half the memory, %d", o.MaxValue, o.Memory/2)
	case o.Eviction != Adaptive && o.Eviction != LRU:
		return fmt.Errorf("unknown eviction order %q: use adaptive or lru", o.Eviction)
	}
	return nil
}

const leastMemory = 2 << 20

// Clock tells the time. Lifetimes run on Elapsed, so a jump of the wall clock
// neither expires nor revives anything.
type Clock interface {
	// Elapsed is the time since some fixed moment. It never goes back.
	Elapsed() time.Duration
	// Wall is the calendar time, used to interpret Unix-time lifetimes.
	Wall() time.Time
}

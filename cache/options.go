package cache

import (
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// Options configures a cache. The zero value is a 64 MiB cache on the CPU alone.
type Options struct {
	// Memory is the size of one replica in bytes, index included: 2 MiB or
	// more. The default is 64 MiB.
	Memory int64
	// MaxValue is the largest value in bytes, at most half of Memory and at
	// most 1 GiB. The default is 1 MiB.
	MaxValue int
	// NoEvict makes a full cache refuse new items with NoMemory.
	NoEvict bool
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

// Clock tells the time. Lifetimes run on Elapsed, so a jump of the wall clock
// neither expires nor revives anything.
type Clock interface {
	// Elapsed is the time since some fixed moment. It never goes back.
	Elapsed() time.Duration
	// Wall is the calendar time, used to interpret Unix-time lifetimes.
	Wall() time.Time
}

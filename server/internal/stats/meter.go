// Package stats counts what a server does. Each loop counts into a plain [Tally],
// and moves that to a [Meter] of its own once for each batch, so loops share no
// counter. A reader adds the meters up.
package stats

import (
	"math/bits"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/hotkeys"
)

// Counter names a number that only grows.
type Counter uint8

// The counters.
const (
	Gets Counter = iota
	GetHits
	GetMisses
	GetExpired
	Sets
	Touches
	TouchHits
	TouchMisses
	DeleteHits
	DeleteMisses
	IncrHits
	IncrMisses
	DecrHits
	DecrMisses
	CASHits
	CASMisses
	CASBadValue
	Flushes
	Debugs
	TooLarge
	NoMemory
	Auths
	AuthErrors
	TxCommitted
	TxAborted
	TxRefused
	BytesRead
	BytesWritten
	Yields
	IdleKicks
	StallKicks
	Panics
	counters
)

// Class groups requests for latency.
type Class uint8

// The classes.
const (
	Get Class = iota
	Store
	Delete
	Arithmetic
	Exec
	Classes
)

// A histogram has Buckets buckets, whose bounds double from FirstBound.
const (
	Buckets    = 20
	FirstBound = 4 * time.Microsecond
)

// Counts is indexed by Counter.
type Counts [counters]uint64

func (c *Counts) add(d *Counts) {
	for i, n := range d {
		c[i] += n
	}
}

// Tally is what one goroutine has counted and not yet published.
type Tally struct {
	Counts   Counts
	Requests [Classes]uint64
}

// Histogram counts requests by latency.
type Histogram struct {
	Counts [Buckets]uint64
	Sum    time.Duration
}

// Totals is what meters have been told.
type Totals struct {
	Counts  Counts
	Latency [Classes]Histogram
}

// Meter is where one loop publishes. It is safe for concurrent use.
type Meter struct {
	Hot *hotkeys.Table

	mu     sync.Mutex
	totals Totals
}

// NewMeter returns a meter at zero.
func NewMeter() *Meter { return &Meter{Hot: hotkeys.New()} }

// Publish empties t into the meter. Its requests all took this long.
func (m *Meter) Publish(t *Tally, took time.Duration) {
	took = max(1, took)
	bucket := min(bits.Len64(uint64((took-1)/FirstBound)), Buckets-1)
	m.mu.Lock()
	m.totals.Counts.add(&t.Counts)
	for class, n := range t.Requests {
		if n > 0 {
			m.totals.Latency[class].Counts[bucket] += n
			m.totals.Latency[class].Sum += took * time.Duration(n)
		}
	}
	m.mu.Unlock()
	*t = Tally{}
}

// AddTo adds what the meter has been told.
func (m *Meter) AddTo(sum *Totals) {
	m.mu.Lock()
	defer m.mu.Unlock()
	sum.Counts.add(&m.totals.Counts)
	for class := range m.totals.Latency {
		h := &m.totals.Latency[class]
		sum.Latency[class].Sum += h.Sum
		for bucket, n := range h.Counts {
			sum.Latency[class].Counts[bucket] += n
		}
	}
}

// Sample shows Hot some of ops' keys, beginning with ops[next]. It returns where
// the following operations should begin.
func (m *Meter) Sample(ops []cache.Op, next int, now time.Duration) int {
	keys := make([][]byte, 0, 32) // together, since each unlocking waits for the table's memory
	for ; next < len(ops); next += hotkeys.Gap() {
		if keys = append(keys, ops[next].Key); len(keys) == cap(keys) {
			m.Hot.Sample(now, keys...)
			keys = keys[:0]
		}
	}
	m.Hot.Sample(now, keys...)
	return next - len(ops)
}

// SampleApart is Sample for operations that follow no others.
func (m *Meter) SampleApart(ops []cache.Op, now time.Duration) {
	for next := rand.IntN(hotkeys.Period); next < len(ops); next += hotkeys.Period {
		m.Hot.Sample(now, ops[next].Key)
	}
}

// Hottest returns at most n keys of all the meters, hottest first.
func Hottest(meters []*Meter, n int, now time.Duration) []hotkeys.Key {
	tables := make([]*hotkeys.Table, len(meters))
	for i, m := range meters {
		tables[i] = m.Hot
	}
	return hotkeys.Top(n, now, tables...)
}

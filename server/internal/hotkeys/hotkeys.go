// Package hotkeys estimates the most used keys from a sample, in fixed memory.
//
// It is the Space-Saving algorithm (Metwally, Agrawal and El Abbadi, "Efficient
// Computation of Frequent and Top-k Elements in Data Streams"), run separately
// in each set of a small table so that a sample costs one short scan.
package hotkeys

import (
	"cmp"
	"hash/maphash"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	// Period is the mean number of operations per sample.
	Period = 32
	// HalfLife is how often every count is halved, so that old heat fades.
	HalfLife = time.Minute

	sets, ways = 64, 8
	maxKey     = 250
)

// Gap returns how many operations to move on to the next sample. It is random so
// that sampling cannot fall into step with a repeating pipeline.
func Gap() int { return 1 + rand.IntN(2*Period-1) }

type counter struct {
	hash      uint64
	count     uint32
	inherited uint32 // the part of count that earlier keys in this way earned
}

type name struct {
	size  uint8
	bytes [maxKey]byte
}

// Table counts samples. Its methods are safe for concurrent use, and take the
// time since any fixed moment.
type Table struct {
	seed maphash.Seed

	mu       sync.Mutex
	halved   time.Duration
	counters [sets][ways]counter
	names    [sets][ways]name
}

// New returns an empty table.
func New() *Table { return &Table{seed: maphash.MakeSeed()} }

// Sample counts one use of each key. It drops them rather than wait for a lock.
func (t *Table) Sample(now time.Duration, keys ...[]byte) {
	if len(keys) == 0 || !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	t.fade(now)
	for _, key := range keys {
		t.count(key)
	}
}

func (t *Table) count(key []byte) {
	hash := maphash.Bytes(t.seed, key)
	set, coldest := &t.counters[hash%sets], 0
	for i := range set {
		if set[i].hash == hash {
			set[i].count++
			return
		}
		if set[i].count < set[coldest].count {
			coldest = i
		}
	}
	floor := set[coldest].count
	set[coldest] = counter{hash: hash, count: floor + 1, inherited: floor}
	n := &t.names[hash%sets][coldest]
	n.size = uint8(copy(n.bytes[:], key))
}

func (t *Table) fade(now time.Duration) {
	halvings := (now - t.halved) / HalfLife
	if halvings <= 0 {
		return
	}
	t.halved += halvings * HalfLife
	for s := range t.counters {
		for w := range t.counters[s] {
			t.counters[s][w].count >>= halvings
			t.counters[s][w].inherited >>= halvings
		}
	}
}

// Key is a key and an estimate of its recent operations.
type Key struct {
	Name string
	Uses uint64
}

// Top returns at most n keys, hottest first, by their uses in all the tables.
func Top(n int, now time.Duration, tables ...*Table) []Key {
	uses := make(map[string]uint64)
	for _, t := range tables {
		t.addTo(uses, now)
	}
	keys := make([]Key, 0, len(uses))
	for name, n := range uses {
		keys = append(keys, Key{name, n})
	}
	slices.SortFunc(keys, func(a, b Key) int {
		return cmp.Or(cmp.Compare(b.Uses, a.Uses), cmp.Compare(a.Name, b.Name))
	})
	return keys[:min(n, len(keys))]
}

func (t *Table) addTo(uses map[string]uint64, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.fade(now)
	for s := range t.counters {
		for w, c := range t.counters[s] {
			if own := c.count - c.inherited; own > 0 {
				name := &t.names[s][w]
				uses[string(name.bytes[:name.size])] += uint64(own) * Period
			}
		}
	}
}

// Reset forgets every sample.
func (t *Table) Reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counters = [sets][ways]counter{}
}

// Package holds bounds the memory that connections keep while they wait for their
// clients.
//
// Below an account's limit a client may be as slow as it likes. At the limit,
// those that ask for more wait their turn, and holders that have made no progress
// for a while are evicted, the longest stalled first.
package holds

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Grace is how long a holder may make no progress before it can be evicted.
const Grace = time.Second

// Account is one kind of memory. Its methods are safe for concurrent use.
type Account struct {
	limit func() int
	grace time.Duration
	now   func() time.Duration
	over  atomic.Bool

	mu      sync.Mutex
	used    int
	sharers map[Share]int // how many holds have each Share
	holders []*Hold
	waiters []*Hold // by order
	order   uint64
	timer   *time.Timer // runs only while memory is short
	timing  bool
	suspect *Hold // awaits Judge
}

// Share is memory that several holds may have at once. It is counted once.
type Share struct {
	First *byte // tells it from the others
	Size  int
}

// Hold is one connection's part of one account.
type Hold struct {
	// Granted follows an Ask that failed. Suspected says that memory is short
	// and this hold is the longest stalled: its owner must call Judge. Neither may
	// block or call the account.
	Granted, Suspected func()

	moved atomic.Int64 // the account's time at the last progress

	// Guarded by Account.mu.
	bytes, wanted int
	shares        []Share
	order         uint64 // when it began to hold or wait; 0 while it does neither
	index         int    // in Account.holders
}

// New returns an empty account. Its limit may change. Stalls are timed by now.
func New(limit func() int, grace time.Duration, now func() time.Duration) *Account {
	a := &Account{limit: limit, grace: grace, now: now, sharers: make(map[Share]int)}
	a.timer = time.AfterFunc(time.Hour, a.tick)
	a.timer.Stop()
	return a
}

// Used returns the bytes held now.
func (a *Account) Used() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.used
}

// Over reports whether more is held than the limit.
func (a *Account) Over() bool { return a.over.Load() }

// Progress records that h's client is moving its bytes.
func (a *Account) Progress(h *Hold) { h.moved.Store(int64(a.now())) }

// Ask raises h to this many bytes and reports true, now or after h.Granted.
func (a *Account) Ask(h *Hold, bytes int) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if h.wanted > 0 || bytes <= h.bytes {
		return bytes <= h.bytes
	}
	a.enrol(h)
	h.wanted = bytes
	at, _ := slices.BinarySearchFunc(a.waiters, h, func(a, b *Hold) int { return cmp.Compare(a.order, b.order) })
	a.waiters = slices.Insert(a.waiters, at, h)
	a.settle(h)
	return h.wanted == 0
}

// Set records what h holds, whether or not there is room, and withdraws its Ask.
func (a *Account) Set(h *Hold, bytes int, shares ...Share) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.set(h, bytes, shares)
	a.settle(nil)
}

func (a *Account) enrol(h *Hold) {
	if h.order == 0 {
		a.order++
		h.order, h.index, a.holders = a.order, len(a.holders), append(a.holders, h)
		a.Progress(h)
	}
}

func (a *Account) set(h *Hold, bytes int, shares []Share) {
	if h.wanted > 0 {
		h.wanted, a.waiters = 0, slices.DeleteFunc(a.waiters, func(other *Hold) bool { return other == h })
	}
	for _, s := range h.shares {
		if a.sharers[s]--; a.sharers[s] == 0 {
			delete(a.sharers, s)
			a.used -= s.Size
		}
	}
	for _, s := range shares {
		if a.sharers[s]++; a.sharers[s] == 1 {
			a.used += s.Size
		}
	}
	a.used += bytes - h.bytes
	h.bytes, h.shares = bytes, append(h.shares[:0], shares...)
	if bytes > 0 || len(shares) > 0 {
		a.enrol(h)
	} else if h.order != 0 {
		last := a.holders[len(a.holders)-1]
		a.holders[h.index], last.index = last, h.index
		a.holders[len(a.holders)-1] = nil
		a.holders, h.order = a.holders[:len(a.holders)-1], 0
	}
}

// settle grants what it can, without telling asker, and keeps the timer running
// while memory is short.
func (a *Account) settle(asker *Hold) (short bool) {
	limit := a.limit()
	for len(a.waiters) > 0 {
		h := a.waiters[0]
		// When all wait, nobody would ever give anything back. Only the oldest
		// passes the limit then, and does so until it has finished.
		if a.used+h.wanted-h.bytes > limit && len(a.waiters) < len(a.holders) {
			break
		}
		a.waiters = slices.Delete(a.waiters, 0, 1)
		a.used, h.bytes, h.wanted = a.used+h.wanted-h.bytes, h.wanted, 0
		if h != asker {
			// A client that was kept waiting has its bytes ready, and shows that at once.
			h.moved.Store(max(h.moved.Load(), int64(a.now()-a.grace*3/4)))
			h.Granted()
		}
	}
	if over := a.used > limit; over != a.over.Load() {
		a.over.Store(over)
	}
	if short = a.used > limit && len(a.holders) > 1 || len(a.waiters) > 0; short && !a.timing {
		a.timing = true
		a.timer.Reset(a.grace / 16)
	}
	return short
}

func (a *Account) tick() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.timing = false
	a.findSuspect()
}

func (a *Account) stalled(h *Hold) bool {
	return h.order != 0 && h.wanted == 0 && time.Duration(h.moved.Load()) <= a.now()-a.grace
}

func (a *Account) findSuspect() {
	if !a.settle(nil) || a.suspect != nil {
		return
	}
	var stalest *Hold
	for _, h := range a.holders {
		if h.wanted == 0 && (stalest == nil || h.moved.Load() < stalest.moved.Load()) {
			stalest = h
		}
	}
	if stalest != nil && a.stalled(stalest) {
		a.suspect = stalest
		stalest.Suspected()
	}
}

// Judge follows Suspected. Only the owner knows whether the stall is its client's
// doing. If that is so and the hold is still stalled and in the way, Judge calls
// evict, which should free it.
func (a *Account) Judge(h *Hold, clientsDoing bool, evict func()) {
	a.mu.Lock()
	guilty := clientsDoing && a.stalled(h) && a.settle(nil)
	a.mu.Unlock()
	if guilty {
		evict()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if guilty || !clientsDoing {
		a.Progress(h)
	}
	a.suspect = nil
	a.findSuspect()
}

package cache

import (
	"iter"
	"slices"
	"time"
)

// Item is everything that the cache knows of one key.
type Item struct {
	Key, Value []byte
	Size       int // of the value
	Footprint  int // of the whole item in the arena
	Flags      uint32
	CAS        uint64
	Expires    time.Time // zero if it never does
	Idle       time.Duration
	Marks      Mark // Stale, AlreadyWon and Fetched
}

// Items walks the unexpired items, in no order, without counting as a use of
// them. Key and Value are valid until the loop's next turn.
//
// The walk is many short transactions, and holds nothing while the loop's body
// runs. An item that changes or moves meanwhile may be seen twice or not at all.
func (c *Cache) Items(withValues bool) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		w := walk{withValues: withValues}
		for slots := c.layout.partitions * c.layout.sets * ways; w.next < slots; {
			from, m := w.next, c.begin(true)
			w.next, w.items = slots, w.items[:0] // as it stays if the cache has closed
			c.admin.do(func(t *txn) {
				t.moment = m
				w.step(t, from, min(from+walkSlots, slots))
			})
			for _, it := range w.items {
				if !yield(it) {
					return
				}
			}
		}
	}
}

const walkSlots = 512 // in one transaction

type walk struct {
	withValues bool
	next       int // slot number
	items      []Item
	bytes      []byte
}

func (w *walk) step(t *txn, from, end int) {
	w.items, w.bytes = w.items[:0], w.bytes[:0]
	for w.next = from; w.next < end && len(w.bytes) < bufferSize; w.next++ {
		s := t.slot(set{w.next / ways / t.sets, w.next / ways % t.sets}, w.next%ways)
		word := t.tx.Load(s.addr)
		if word == 0 {
			continue
		}
		key, e := t.readEntry(word, false), &t.found
		if e.expired(t.now) {
			continue
		}
		idle, fetched := t.host.recency.describe(s.number, t.now)
		it := Item{
			Key: w.take(len(key)), Size: e.valueLen, Footprint: e.footprint(), Flags: e.flags, CAS: e.cas,
			Expires: t.wall(e.expiry), Idle: time.Duration(idle) * time.Second, Marks: e.publicMarks() | fetched,
		}
		copy(it.Key, key)
		if w.withValues {
			it.Value = w.take(e.valueLen)
			t.tx.Read(e.valueAddr, it.Value)
		}
		w.items = append(w.items, it)
	}
}

func (w *walk) take(n int) []byte {
	start := len(w.bytes)
	w.bytes = slices.Grow(w.bytes, n)[:start+n]
	return w.bytes[start : start+n : start+n]
}

// Restore stores an item as Items described it, perhaps in another cache. Size
// and Footprint are ignored.
func (c *Cache) Restore(it Item) Status {
	op := Op{Kind: Set, Modifiers: SetCAS, Key: it.Key, Value: it.Value, Flags: it.Flags, NewCAS: it.CAS}
	if !it.Expires.IsZero() {
		op.TTL = max(TTL(it.Expires.Unix()), maxRelative+1)
	}
	if it.Marks&Stale != 0 {
		op.Modifiers |= restoreStale
	}
	if it.Marks&AlreadyWon != 0 {
		op.Modifiers |= restoreWon
	}
	r, slot := c.one(op)
	if r.Status == OK {
		c.recency.restore(slot, c.clock.now().now, it.Idle, it.Marks&Fetched != 0)
	}
	return r.Status
}

package cache

import (
	"iter"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// Item is everything that the cache knows of one key.
type Item struct {
	Key, Value []byte        // Value is nil unless it was asked for
	Size       int           // of the value
	Footprint  int           // of the whole item, header and key included
	Flags      uint32        // as it was stored with
	CAS        uint64        // its CAS value
	Expires    time.Time     // zero if it never does
	Idle       time.Duration // since it was last stored or read, in whole seconds
	Marks      Mark          // Stale, AlreadyWon and Fetched
}

func (c *Cache) describe(m moment, it *item, key []byte, size, slot int) Item {
	idle, fetched := c.recency.describe(slot, m.now)
	footprint := it.footprint()
	if it.paged() {
		footprint += size
	}
	return Item{
		Key: key, Size: size, Footprint: footprint, Flags: it.flags, CAS: it.cas,
		Expires: m.wall(it.expiry), Idle: time.Duration(idle) * time.Second, Marks: it.publicMarks() | fetched,
	}
}

// Items walks the unexpired items, in no order, without counting as a use of
// them. Key and Value are valid until the loop's next turn.
//
// The walk is many short transactions, and holds nothing while the loop's body
// runs. A key that is there all along is seen exactly once.
func (c *Cache) Items(withValues bool) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		w := walk{withValues: withValues, shard: -1}
		for w.step(c) {
			for _, it := range w.items {
				if !yield(it) {
					return
				}
			}
		}
	}
}

// walk goes through a shard by its tags, which stay as they are when a slot or an item moves.
type walk struct {
	withValues bool
	shard      int      // counted over the whole cache
	tags       []uint32 // of the shard, in order
	next       int      // in tags

	items []Item
	bytes []byte
	large []space.Hold // for each item; held if its value is yet to be copied
}

// walkTags is how many tags one transaction looks up.
const walkTags = 64

// step lists the next few items, and reports false at the end.
func (w *walk) step(c *Cache) bool {
	if !c.enter(0) {
		return false
	}
	defer c.leave(0)
	m, k := c.begin(true), &c.admin
	w.items = w.items[:0]
	if w.next == len(w.tags) {
		if w.shard++; w.shard == c.layout.Partitions*c.layout.shards {
			return false
		}
		k.mu.Lock()
		defer k.mu.Unlock()
		return k.do(w.listTags) == nil
	}
	k.mu.Lock()
	from := w.next
	_ = k.do(func(t *txn) error { // it returns only this function's errors
		t.moment, w.next = m, from
		return w.lookUp(t)
	})
	k.mu.Unlock()
	for i, hold := range w.large {
		if hold.Held() {
			w.items[i].Value = w.take(hold.Len())
			copyOut(w.items[i].Value, hold, 0)
		}
	}
	w.release()
	return true
}

func (w *walk) release() {
	for _, hold := range w.large {
		if hold.Held() {
			hold.Release()
		}
	}
	w.large = w.large[:0]
}

func (w *walk) locate(t *txn) {
	p, number := w.shard/t.shards, w.shard%t.shards
	t.shard = t.layout.shard(p, number, shape(t.tx.Load(t.header(p))).sets(number))
}

func (w *walk) listTags(t *txn) error {
	w.locate(t)
	w.tags, w.next = w.tags[:0], 0
	view := t.host.region.View()
	for index := range t.shard.sets {
		view.Prefetch(t.shard.setAddr(index + 8))
		line := t.readSet(index, 0)
		for way := range ways {
			if word := wayOf(line, way); word != 0 {
				w.tags = append(w.tags, uint32(word>>slotTagShift))
			}
		}
	}
	slices.Sort(w.tags)
	w.tags = slices.Compact(w.tags)
	return nil
}

func (w *walk) lookUp(t *txn) (err error) {
	w.release()
	w.items, w.bytes = w.items[:0], w.bytes[:0]
	w.locate(t)
	end, view := min(w.next+walkTags, len(w.tags)), t.host.region.View()
	for _, tag := range w.tags[w.next:end] {
		if s, tag := &t.shard, uint64(tag); s.sets > 0 && !warmTagged(view, s.setAddr(s.firstIndex(tag)), tag) {
			warmTagged(view, s.setAddr(s.secondIndex(tag)), tag)
		}
	}
	for total := 0; w.next < end && total < defaultBuffer && err == nil; w.next++ {
		t.eachTagged(uint64(w.tags[w.next]), func(slot int, word uint64) bool {
			key, e := t.readEntry(word), &t.found
			if e.expired(t.now) {
				return true
			}
			it := t.host.describe(t.moment, &e.item, append(w.take(len(key))[:0], key...), e.size, t.shard.number(slot))
			t.host.state.pin = space.Hold{}
			if w.withValues && e.paged() {
				err = t.pinFound()
			} else if w.withValues {
				it.Value = w.take(e.size)
				t.tx.Read(e.bodyAddr, it.Value)
			}
			w.items, w.large = append(w.items, it), append(w.large, t.host.state.pin)
			if t.host.state.pin = (space.Hold{}); w.withValues {
				total += e.size
			}
			return err == nil
		})
	}
	return err
}

func (w *walk) take(n int) []byte {
	start := len(w.bytes)
	w.bytes = slices.Grow(w.bytes, n)[:start+n]
	return w.bytes[start : start+n : start+n]
}

package cache

import (
	"bytes"
	"fmt"
)

// Check verifies every invariant of the index and the arenas, and then that the
// device's replica equals the host's. It holds up all other work meanwhile.
func (c *Cache) Check() (err error) {
	c.admin.mu.Lock()
	c.admin.alone(func(t *txn) { err = t.check() })
	c.admin.mu.Unlock()
	if err != nil {
		return err
	}
	return c.region.Check()
}

// check walks the arenas. If the items that a slot points to are as many as the
// slots in use, then no slot points anywhere else.
func (t *txn) check() error {
	var linked [maxPartitions]int
	for p := range t.partitions {
		if err := t.checkArena(p, &linked); err != nil {
			return fmt.Errorf("partition %d: %w", p, err)
		}
	}
	for p := range t.partitions {
		used := 0
		for index := range t.sets {
			_, load := freeWay(t.readSet(set{p, index}, 0))
			used += load
		}
		if r := t.readRing(p); used != linked[p] || used != r.items {
			return fmt.Errorf("partition %d: %d slots in use, %d items linked, and a count of %d", p, used, linked[p], r.items)
		}
	}
	return nil
}

func (t *txn) checkArena(partition int, linked *[maxPartitions]int) error {
	r := t.readRing(partition)
	if min(r.head, r.tail) < 0 || r.oldestEnd() > r.size || r.tail > r.oldestEnd() || r.wrapped() && r.head > r.tail {
		return fmt.Errorf("impossible ring %+v", r)
	}
	runs := [][2]int{{r.tail, r.oldestEnd()}}
	if r.wrapped() {
		runs = append(runs, [2]int{0, r.head})
	}
	live := 0
	var key []byte
	for _, run := range runs {
		for at, end := run[0], run[1]; at < end; {
			var it item
			if end-at < itemHeadMin {
				return fmt.Errorf("%d stray bytes at offset %d", end-at, at)
			}
			key = append(key[:0], t.readStart(&r, at, &it)...)
			if it.keyLen == 0 || it.keyLen > MaxKeyLen || it.valueLen > t.maxValue || at+it.footprint() > end {
				return fmt.Errorf("impossible item %+v at offset %d", it, at)
			}
			addr := t.arena(partition) + at
			t.hash = t.host.hash(key)
			if s, ok := t.slotOf(t.hash, addr); ok {
				if word := t.tx.Load(s.addr); word != slotWord(tagOf(t.hash), addr, it.footprint()) {
					return fmt.Errorf("slot %#x misdescribes key %q", word, key)
				}
				if t.holders(key) != 1 {
					return fmt.Errorf("key %q is in more than one slot", key)
				}
				linked[t.partitionOf(t.hash)]++
				live += it.footprint()
			}
			at += it.footprint()
		}
	}
	if live != r.live {
		return fmt.Errorf("%d live bytes, and a count of %d", live, r.live)
	}
	return nil
}

// holders counts the slots whose item has the key.
func (t *txn) holders(key []byte) (n int) {
	first, tag := t.firstSet(t.hash), tagOf(t.hash)
	for i, s := range [2]set{first, t.otherSet(first, tag)} {
		if i == 1 && s == first {
			break
		}
		line := t.readSet(s, 0)
		for way := range ways {
			if word := wayOf(line, way); hasTag(word, tag) && bytes.Equal(t.readEntry(word, false), key) {
				n++
			}
		}
	}
	return n
}

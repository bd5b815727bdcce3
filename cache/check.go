package cache

import (
	"bytes"
	"fmt"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// Check verifies every invariant of the index, the segments and the pages, and
// then that the device's replica equals the host's. It holds up all other work
// meanwhile. No Pages may be in the middle of being filled.
func (c *Cache) Check() (err error) {
	c.exclude()
	defer c.admit()
	if c.closed {
		return ErrClosed
	}
	audit, err := c.heap.Check()
	if err != nil {
		return err
	}
	c.admin.mu.Lock()
	c.admin.alone(func(t *txn) { err = (&checker{txn: t, Audit: audit}).check() })
	c.admin.mu.Unlock()
	if err != nil {
		return err
	}
	return c.region.Check()
}

// checker walks the segments. If the items that a slot points to are as many as
// the slots in use, then no slot points anywhere else.
type checker struct {
	*txn
	space.Audit
	linked [maxPartitions]int
	bytes  int
	pages  int // items that are paged
}

func (k *checker) check() error {
	c := k.host.Cache
	// The device may have run calls that the host has yet to hear of.
	settled, census := true, c.census.Load()
	for i := range c.lanes {
		settled = settled && c.lanes[i].submitted.Load() == 0
	}
	if k.Pending && settled {
		return fmt.Errorf("a room was taken and never settled")
	}
	for i := range k.Segments {
		if err := k.checkSegment(&k.Segments[i]); err != nil {
			return fmt.Errorf("segment at %d: %w", k.Segments[i].Addr, err)
		}
	}
	for p := range k.Partitions {
		s, used := shape(k.tx.Load(k.header(p))), 0
		if s.generation() != census.generation || s.narrow() > s.wide() || s.wide() > k.maxSets || s.cursor() >= k.shards ||
			k.indexBlocks(s.wide()) > c.heap.IndexBlocks(p) {
			return fmt.Errorf("partition %d: impossible shape %#x", p, s)
		}
		for number := range k.shards {
			k.shard = k.layout.shard(p, number, s.sets(number))
			for index := range k.shard.sets {
				_, load := freeWay(k.readSet(index, 0))
				used += load
			}
		}
		if settled && (used != k.linked[p] || used != census.items(p)) {
			return fmt.Errorf("partition %d: %d slots in use, %d items linked, and a count of %d", p, used, k.linked[p], census.items(p))
		}
	}
	if settled && (k.bytes != census.bytes() || k.pages != len(k.Linked)) {
		return fmt.Errorf("items take %d bytes and %d large values, but are counted as %d and %d", k.bytes, k.pages, census.bytes(), len(k.Linked))
	}
	return nil
}

func (k *checker) checkSegment(v *space.Visit) error {
	b := make([]byte, v.Size+itemHeadMax)
	k.tx.Read(v.Addr, b[:v.Size])
	for at := v.Skip(0); at < v.Size; {
		var it item
		keyAt := at + it.decode(b[at:])
		size := it.footprint()
		if it.keyLen == 0 || it.keyLen > MaxKeyLen || it.bodyLen > MaxInline || it.paged() && it.bodyLen != windowSize || at+size > v.Size {
			return fmt.Errorf("impossible item %+v at offset %d", it, at)
		}
		if err := k.checkItem(b[keyAt:keyAt+it.keyLen], v.Addr+at, size); err != nil {
			return err
		}
		at = v.Skip(at + size)
	}
	return nil
}

func (k *checker) checkItem(key []byte, addr, footprint int) error {
	hash, holders := k.host.hash(key), 0
	var mine entry
	k.locate(hash)
	k.eachTagged(tagOf(hash), func(_ int, word uint64) bool {
		if itemAddr(word)+itemSpan(word) <= k.size() && bytes.Equal(k.readEntry(word), key) {
			if holders++; itemAddr(word) == addr {
				mine = k.found
			}
		}
		return true
	})
	switch {
	case mine.word == 0:
		return nil
	case itemSpan(mine.word) != footprint:
		return fmt.Errorf("slot %#x misdescribes key %q", mine.word, key)
	case holders != 1:
		return fmt.Errorf("key %q is in more than one slot", key)
	case mine.paged() && k.Linked[mine.window.Ref] != mine.window:
		return fmt.Errorf("key %q has the large value %+v, but the heap has %+v", key, mine.window, k.Linked[mine.window.Ref])
	case mine.paged():
		k.pages++
	}
	k.linked[k.partitionOf(hash)]++
	k.bytes += footprint
	return nil
}

package cache

import (
	"bytes"
	"math/bits"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// entry is an item that the index points to.
type entry struct {
	item
	slot     int // its address
	word     uint64
	bodyAddr int
	size     int          // of the value
	window   space.Window // if it is paged
	value    []byte       // if find has read it, into the buffer
}

// locate finds a key's shard, and returns the partition's shape.
func (t *txn) locate(hash uint64) shape {
	p, number := t.partitionOf(hash), t.shardOf(hash)
	s := shape(t.tx.Load(t.header(p)))
	t.shard = t.layout.shard(p, number, s.sets(number))
	return s
}

func (t *txn) readSet(index, which int) *[setSize]byte {
	line := t.scratch.set(which)
	t.tx.Read(t.shard.setAddr(index), line[:])
	return line
}

func wayOf(line *[setSize]byte, way int) uint64 { return le.Uint64(line[way*slotSize:]) }

func (t *txn) slotAddr(index, way int) int { return t.shard.setAddr(index) + way*slotSize }

// find looks the key up in its shard, expired or not, and sets t.found. After a
// miss the key's two sets are in the scratch.
func (t *txn) find(key []byte, wantValue bool) bool {
	if t.shard.sets == 0 {
		return false
	}
	tag := tagOf(t.hash)
	index := t.shard.firstIndex(tag)
	for which := range 2 {
		line := t.readSet(index, which)
		for tagged := taggedWays(line, tag); tagged != 0; tagged &= tagged - 1 {
			way := bits.TrailingZeros(tagged) % ways
			if word := wayOf(line, way); word != 0 && t.holds(word, key, wantValue) {
				t.found.slot = t.slotAddr(index, way)
				return true
			}
		}
		index = t.shard.secondIndex(tag)
	}
	return false
}

// findAt is find for a key that is probably in a given slot of its shard.
func (t *txn) findAt(slot int, key []byte, wantValue bool) bool {
	word := t.tx.Load(slot)
	t.found.slot = slot
	return word != 0 && t.holds(word, key, wantValue)
}

// eachTagged calls fn with each slot of the shard that has the tag, while it returns true.
func (t *txn) eachTagged(tag uint64, fn func(slot int, word uint64) bool) {
	if t.shard.sets == 0 {
		return
	}
	indexes := [2]int{t.shard.firstIndex(tag), t.shard.secondIndex(tag)}
	for which, index := range indexes {
		if which == 1 && index == indexes[0] {
			return
		}
		line := t.readSet(index, which)
		for tagged := taggedWays(line, tag); tagged != 0; tagged &= tagged - 1 {
			way := bits.TrailingZeros(tagged) % ways
			if word := wayOf(line, way); word != 0 && !fn(t.slotAddr(index, way), word) {
				return
			}
		}
	}
}

// holds reports whether the item that a slot points to has the key, and if so fills t.found as readEntry does.
func (t *txn) holds(word uint64, key []byte, wantValue bool) bool {
	return bytes.Equal(t.readStart(word, len(key), wantValue), key)
}

// readEntry fills t.found, but for its slot, and returns the item's key.
func (t *txn) readEntry(word uint64) (key []byte) { return t.readStart(word, MaxKeyLen, false) }

// readStart is readEntry for an item whose key is no longer than given. Of any
// other it gets only the key's length right.
func (t *txn) readStart(word uint64, keyLen int, wantValue bool) (key []byte) {
	e, n, b := &t.found, itemSpan(word), t.buffer
	whole := wantValue && n <= len(b)
	if !whole {
		b, n = t.scratch.item(), min(n, itemHeadMax+keyLen+windowSize)
	}
	t.tx.Read(itemAddr(word), b[:n])
	head := e.decode(b)
	start := head + e.keyLen
	e.word, e.bodyAddr, e.size, e.value = word, itemAddr(word)+start, e.bodyLen, nil
	if e.paged() {
		e.window = decodeWindow(b[start:])
		e.size = int(e.window.Size)
	} else if whole {
		e.value = b[start : start+e.bodyLen : start+e.bodyLen]
	}
	return b[head:start]
}

// unlink empties the found item's slot.
func (t *txn) unlink() {
	t.tx.Store(t.found.slot, 0)
	t.change().unlinked = t.found.word
	if t.found.paged() {
		t.dropped = t.found.window.Ref
	}
}

// vacancy is a slot for a new key, and where its resident must go.
type vacancy struct {
	slot     int
	resident uint64 // 0 if the slot is free
	moveTo   int
}

// findVacancy follows a find that missed. It writes nothing, and fails if
// eighteen sets are full.
func (t *txn) findVacancy() (v vacancy, ok bool) {
	if t.shard.sets == 0 {
		return v, false
	}
	tag := tagOf(t.hash)
	indexes := [2]int{t.shard.firstIndex(tag), t.shard.secondIndex(tag)}
	way, load := freeWay(t.scratch.set(0))
	if load >= firstSetLoad {
		if otherWay, otherLoad := freeWay(t.scratch.set(1)); otherLoad < load {
			return vacancy{slot: t.slotAddr(indexes[1], otherWay)}, true
		}
	}
	if load < ways {
		return vacancy{slot: t.slotAddr(indexes[0], way)}, true
	}
	for i := range 2 * ways {
		index, word := indexes[i/ways], wayOf(t.scratch.set(i/ways), i%ways)
		other := t.shard.otherIndex(word>>slotTagShift, index)
		if way, load := freeWay(t.readSet(other, 2)); load < ways {
			return vacancy{t.slotAddr(index, i%ways), word, t.slotAddr(other, way)}, true
		}
	}
	return v, false
}

// freeWay returns a set's first free way, and how many are taken.
func freeWay(line *[setSize]byte) (way, load int) {
	taken := func(way int) uint { w := wayOf(line, way); return uint((w | -w) >> 63 << way) }
	all := taken(0) | taken(1) | taken(2) | taken(3) | taken(4) | taken(5) | taken(6) | taken(7)
	return bits.TrailingZeros(^all) % ways, bits.OnesCount(all)
}

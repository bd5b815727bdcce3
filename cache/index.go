package cache

import (
	"bytes"
	"errors"

	"github.com/hetmcached/hetmcached/hetm"
)

// Why an operation could not go on. None leaves it half done.
var (
	errNeedsRoom   = errors.New("cache: the partition must be cleaned first")
	errNeedsBuffer = errors.New("cache: the value does not fit the buffer")
	errNeedsCPU    = errors.New("cache: only the CPU can do this")
)

// scratch is an operation's working memory. It lives on the heap, since
// whatever is passed to a hetm.Tx escapes.
type scratch [scratchSize]byte

const (
	scratchSets  = 0 // the key's two sets, and one more
	scratchRing  = 3 * setSize
	scratchItem  = scratchRing + 64
	scratchSize  = 2048
	longestStart = itemHeadMax + MaxKeyLen
)

// txn is the cache as one transaction sees it, on either side.
type txn struct {
	tx hetm.Tx
	*layout
	moment
	scratch *scratch
	buffer  []byte // where values are read to; it shrinks as they are
	host    *Cache // nil on the device
	cas     uint64 // on the device, the CAS value for a change

	// The operation in progress.
	hash  uint64
	found entry
	trace trace
	needs need // with errNeedsRoom or errNeedsBuffer
}

// entry is an item that the index points to.
type entry struct {
	item
	slot      slot
	addr      int
	valueAddr int
	value     []byte // if find has read it, into the buffer
	taken     int    // how much of the buffer that used
}

func (t *txn) readSet(s set, which int) *[setSize]byte {
	line := (*[setSize]byte)(t.scratch[scratchSets+which*setSize:])
	t.tx.Read(t.setAddr(s), line[:])
	return line
}

func wayOf(line *[setSize]byte, way int) uint64 { return le.Uint64(line[way*slotSize:]) }

// find looks the key up, expired or not, and sets t.found. After a miss the
// key's two sets are in the scratch.
func (t *txn) find(key []byte, wantValue bool) bool {
	s, tag := t.firstSet(t.hash), tagOf(t.hash)
	for which := range 2 {
		line := t.readSet(s, which)
		for way := range ways {
			if word := wayOf(line, way); hasTag(word, tag) && bytes.Equal(t.readEntry(word, wantValue), key) {
				t.found.slot = t.slot(s, way)
				return true
			}
		}
		s = t.otherSet(s, tag)
	}
	return false
}

// readEntry fills t.found, but for its slot, and returns the item's key.
func (t *txn) readEntry(word uint64, wantValue bool) (key []byte) {
	e, n := &t.found, itemSpan(word)
	whole := wantValue && n < largeItem && n <= len(t.buffer)
	b := t.buffer
	if !whole {
		b, n = t.scratch[scratchItem:], min(n, longestStart)
	}
	e.addr = itemAddr(word)
	t.tx.Read(e.addr, b[:n])
	head := e.decode(b)
	start := head + e.keyLen
	e.valueAddr, e.value, e.taken = e.addr+start, nil, 0
	if whole {
		e.value, e.taken = b[start:start+e.valueLen:start+e.valueLen], n
	}
	return b[head:start]
}

// readValue returns the found item's value, in the buffer.
func (t *txn) readValue() ([]byte, error) {
	e := &t.found
	if e.taken == 0 {
		if e.valueLen > len(t.buffer) {
			t.needs = need{bytes: e.valueLen}
			return nil, errNeedsBuffer
		}
		e.value, e.taken = t.buffer[:e.valueLen:e.valueLen], e.valueLen
		t.tx.Read(e.valueAddr, e.value)
	}
	t.buffer = t.buffer[e.taken:]
	return e.value, nil
}

// unlink empties the found item's slot. Its counters change by reduction, so
// removals conflict with nothing but work on the same set and new items.
func (t *txn) unlink(partition int) {
	e := &t.found
	t.tx.Store(e.slot.addr, 0)
	t.tx.Reduce(t.header(partition)+headerItems, hetm.Add, -1)
	t.tx.Reduce(t.header(e.addr/t.partitionSize)+headerLive, hetm.Add, -int64(e.footprint()))
}

// reclaim unlinks the found item as expired.
func (t *txn) reclaim(partition int) {
	t.unlink(partition)
	t.tx.Reduce(t.header(partition)+headerReclaimed, hetm.Add, 1)
}

// vacancy is a slot for a new key, and what must happen to its resident.
type vacancy struct {
	slot     slot
	resident uint64 // 0 if the slot is free
	moveTo   slot   // zero if the resident is evicted
}

// findVacancy follows a find that missed. It writes nothing.
func (t *txn) findVacancy() (vacancy, error) {
	first := t.firstSet(t.hash)
	sets := [2]set{first, t.otherSet(first, tagOf(t.hash))}
	lines := [2]*[setSize]byte{(*[setSize]byte)(t.scratch[:]), (*[setSize]byte)(t.scratch[setSize:])}
	way, load := freeWay(lines[0])
	if load >= firstSetLoad {
		if otherWay, otherLoad := freeWay(lines[1]); otherLoad < load {
			return vacancy{slot: t.slot(sets[1], otherWay)}, nil
		}
	}
	if load < ways {
		return vacancy{slot: t.slot(first, way)}, nil
	}

	for i := range 2 * ways {
		s, word := sets[i/ways], wayOf(lines[i/ways], i%ways)
		other := t.otherSet(s, word>>slotTagShift)
		if way, load := freeWay(t.readSet(other, 2)); load < ways {
			return vacancy{t.slot(s, i%ways), word, t.slot(other, way)}, nil
		}
	}

	// Eighteen sets are full: the least recently used of the sixteen residents goes.
	if t.host == nil {
		return vacancy{}, errNeedsCPU
	}
	var v vacancy
	for i := range 2 * ways {
		t.preferIdler(&v, t.slot(sets[i/ways], i%ways), wayOf(lines[i/ways], i%ways))
	}
	return v, nil
}

// preferIdler makes v evict the resident of s, if that has been idle for longer than its own.
func (t *txn) preferIdler(v *vacancy, s slot, resident uint64) {
	r := t.host.recency
	if resident != 0 && (v.resident == 0 || r.idle(s.number, t.now) > r.idle(v.slot.number, t.now)) {
		*v = vacancy{slot: s, resident: resident}
	}
}

func (v *vacancy) evicts() bool { return v.resident != 0 && v.moveTo.addr == 0 }

// vacate moves or evicts the resident. It overwrites t.found.
func (t *txn) vacate(v vacancy) {
	switch {
	case v.evicts():
		t.evict(v, t.partitionOf(t.hash))
	case v.resident != 0:
		t.tx.Store(v.moveTo.addr, v.resident)
		t.trace.movedTo, t.trace.moved = v.moveTo.number, true
	}
}

func (t *txn) evict(v vacancy, partition int) {
	t.readEntry(v.resident, false)
	t.found.slot = v.slot
	t.unlink(partition)
	t.tx.Reduce(t.header(partition)+headerEvictions, hetm.Add, 1)
}

func freeWay(line *[setSize]byte) (way, load int) {
	for w := ways - 1; w >= 0; w-- {
		if wayOf(line, w) == 0 {
			way = w
		} else {
			load++
		}
	}
	return way, load
}

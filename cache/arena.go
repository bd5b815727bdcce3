package cache

import "github.com/hetmcached/hetmcached/hetm"

// ring is a copy of a partition's header. Items are appended at head and
// cleaned from tail, so an arena has no size classes and serves any mix of sizes.
type ring struct {
	partition, size int
	head, tail, end int
	live, items     int
}

func (t *txn) readRing(partition int) ring {
	b := t.scratch[scratchRing : scratchRing+headerRingSize]
	t.tx.Read(t.header(partition), b)
	word := func(offset int) int { return int(le.Uint64(b[offset:])) }
	return ring{
		partition: partition, size: t.arenaSize,
		head: word(headerHead), tail: word(headerTail), end: word(headerEnd),
		live: word(headerLive), items: word(headerItems),
	}
}

func (t *txn) writeRing(r *ring) {
	b := t.scratch[scratchRing : scratchRing+headerRingSize]
	le.PutUint64(b[headerHead:], uint64(r.head))
	le.PutUint64(b[headerTail:], uint64(r.tail))
	le.PutUint64(b[headerEnd:], uint64(r.end))
	le.PutUint64(b[headerLive:], uint64(r.live))
	le.PutUint64(b[headerItems:], uint64(r.items))
	t.tx.Write(t.header(r.partition), b)
}

// countItems adds to a partition's item count: in r, if that is its header.
func (t *txn) countItems(r *ring, partition, n int) {
	if partition == r.partition {
		r.items += n
	} else {
		t.tx.Reduce(t.header(partition)+headerItems, hetm.Add, int64(n))
	}
}

// countLive does the same for the live bytes of the arena that holds addr.
func (t *txn) countLive(r *ring, addr, n int) {
	if uint(addr-t.header(r.partition)) < uint(t.partitionSize) {
		r.live += n
	} else {
		t.tx.Reduce(t.header(addr/t.partitionSize)+headerLive, hetm.Add, int64(n))
	}
}

func (r *ring) wrapped() bool { return r.end != 0 }

// oldestEnd is where the run of items that starts at tail stops.
func (r *ring) oldestEnd() int {
	if r.wrapped() {
		return r.end
	}
	return r.head
}

func (r *ring) empty() bool { return r.oldestEnd() == r.tail }

// room is the largest item that fits now.
func (r *ring) room() int {
	if r.wrapped() {
		return r.tail - r.head
	}
	return max(r.size-r.head, r.tail)
}

// slack is the room that cleaning could make without evicting.
func (r *ring) slack() int {
	if r.wrapped() {
		return r.end - r.live
	}
	return r.size - r.live
}

// push takes n bytes, which must fit, and returns their offset.
func (r *ring) push(n int) int {
	if !r.wrapped() && r.head+n > r.size {
		r.end, r.head = r.head, 0
	}
	r.head += n
	r.live += n
	return r.head - n
}

// pop drops the n bytes at tail. An item just popped always fits again.
func (r *ring) pop(n int) {
	r.tail += n
	if r.wrapped() && r.tail == r.end {
		r.tail, r.end = 0, 0
	}
	if r.empty() {
		r.head, r.tail = 0, 0
	}
}

// need is what an operation lacks.
type need struct {
	partition    int
	bytes, slots int
}

// spillRoom is the room that an arena must have to take in another's item. It
// is more than cleaning leaves, so a full cache does not mix its partitions.
func (t *txn) spillRoom(bytes int) int {
	if t.host.noEvict {
		return bytes
	}
	return max(bytes, t.arenaSize/32)
}

// findRoom returns the ring to push a new item onto.
func (t *txn) findRoom(bytes, slots int) (ring, error) {
	home := t.partitionOf(t.hash)
	r := t.readRing(home)
	if r.items+slots <= t.maxItems {
		if r.room() >= bytes {
			return r, nil
		}
		for i := 1; i < t.partitions && t.host != nil; i++ {
			if r := t.readRing((home + i) % t.partitions); r.room() >= t.spillRoom(bytes) {
				return r, nil
			}
		}
	}
	t.needs = need{home, bytes, slots}
	return r, errNeedsRoom
}

// copyWithin copies n bytes in the region. If the ranges overlap, to is the lower.
func (t *txn) copyWithin(to, from, n int) {
	buf := t.scratch[scratchItem:]
	for done := 0; done < n && to != from; done += len(buf) {
		piece := buf[:min(len(buf), n-done)]
		t.tx.Read(from+done, piece)
		t.tx.Write(to+done, piece)
	}
}

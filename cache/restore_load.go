package cache

import (
	"iter"
	"sync"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// RestoreAll has the cache to itself, so it stores small items a parcel at a
// time, each parcel in one irrevocable transaction, which needs no locks and no
// undo. A parcel fits the processor's own cache, and the next ones are packed on
// another core meanwhile.
const (
	parcelItems = 2048
	parcelBytes = 256 << 10
	parcels     = 3
	warmAhead   = 16
)

type loader struct {
	bare  bare
	host  host
	txn   txn
	op    Op
	state opState

	slow Batch // what needs work that cannot be done inside a transaction
}

type parcel struct {
	arrivals []arrival
	bytes    []byte // their keys and values
}

// arrival is an item whose key and value are in parcel.bytes.
type arrival struct {
	hash, cas       uint64
	ttl             TTL
	at, flags, idle uint32
	size, marks     uint16
	keyLen          uint8
}

func (c *Cache) restoreSome(items iter.Seq[Item], wanted func(rank) bool, median rank) {
	packed, empty := make(chan *parcel, parcels), make(chan *parcel, parcels)
	for range parcels {
		empty <- &parcel{make([]arrival, 0, parcelItems), make([]byte, 0, parcelBytes)}
	}
	var storing, unstored sync.WaitGroup
	defer storing.Wait()
	defer close(packed)
	storing.Go(func() { newLoader(c).storeAll(packed, empty, unstored.Done) })

	p := <-empty
	for it := range items {
		r := rankOf(&it)
		switch recent := r.compare(median) < 0; {
		case !wanted(r):
		case len(it.Value) > MaxInline || len(it.Key) > MaxKeyLen:
			unstored.Wait() // a parcel could move its slot before its recency is recorded
			c.one(restoreOp(&it, recent))
		default:
			if p.pack(&it, c.hash(it.Key), recent); len(p.arrivals) == parcelItems || len(p.bytes)+MaxKeyLen+MaxInline > parcelBytes {
				unstored.Add(1)
				packed <- p
				p = <-empty
			}
		}
	}
	unstored.Add(1)
	packed <- p
}

func (l *loader) storeAll(packed <-chan *parcel, empty chan<- *parcel, stored func()) {
	for p := range packed {
		l.storeParcel(p)
		p.arrivals, p.bytes = p.arrivals[:0], p.bytes[:0]
		empty <- p
		stored()
	}
	// The device hears of it all at the end, so that its copying holds up none of this.
	l.bare.report()
}

// populate takes the page faults for so many bytes of items, which are a third of
// a restore's time. The heap fills all partitions at once, each from its top.
func (c *Cache) populate(bytes int) {
	const step = 1 << 20
	l := &c.layout
	for done := step; done <= min(bytes/l.Partitions, l.partitionSize); done += step {
		for p := range l.Partitions {
			mem.Populate(c.region.Bytes((p+1)*l.partitionSize-done, step))
		}
	}
}

func newLoader(c *Cache) *loader {
	l := &loader{host: host{Cache: c}, op: restoreOp(new(Item), false)}
	l.host.writer.Anywhere = true
	l.bare = bare{region: c.region, shift: c.layout.Shift, written: make([]bool, c.layout.Partitions*c.layout.Blocks)}
	l.txn = txn{tx: &l.bare, layout: &c.layout, host: &l.host, scratch: new(scratch)}
	return l
}

// pack and unpack go field by field: a literal is built on the stack, and stalls when copied.
func (p *parcel) pack(it *Item, hash uint64, recent bool) {
	p.arrivals = p.arrivals[:len(p.arrivals)+1]
	a := &p.arrivals[len(p.arrivals)-1]
	a.hash, a.cas, a.flags, a.at = hash, it.CAS, it.Flags, uint32(len(p.bytes))
	a.ttl, a.idle, a.marks = restoredTTL(it), restoredIdle(it), restoredMarks(it, recent)
	a.keyLen, a.size = uint8(len(it.Key)), uint16(len(it.Value))
	p.bytes = append(append(p.bytes, it.Key...), it.Value...)
}

func (l *loader) unpack(a *arrival, bytes []byte) {
	op, keyEnd := &l.op, int(a.at)+int(a.keyLen)
	op.Key, op.Value = bytes[a.at:keyEnd], bytes[keyEnd:keyEnd+int(a.size)]
	op.Flags, op.NewCAS, op.TTL, op.Initial, op.Delta = a.flags, a.cas, a.ttl, uint64(a.marks), uint64(a.idle)
	l.state.hash = a.hash
}

func (l *loader) storeParcel(p *parcel) {
	c := l.host.Cache
	if c.enter(0) {
		l.txn.moment = c.begin(true)
		c.admin.mu.Lock()
		c.admin.alone(func(*txn) { l.storeAlone(p.arrivals, p.bytes) })
		c.admin.mu.Unlock()
		c.leave(0)
	}
	for l.slow.Pending() {
		c.Do(&l.slow)
	}
	l.slow.Reset()
}

func (l *loader) storeAlone(arrivals []arrival, bytes []byte) {
	c, warmed := l.host.Cache, 0
	view, ledger := c.region.View(), c.openLedger(0, l.txn.now)
	for i := range arrivals {
		for ; i%warmAhead == 0 && warmed < min(i+2*warmAhead, len(arrivals)); warmed++ {
			c.warmBothSets(view, arrivals[warmed].hash)
		}
		if l.unpack(&arrivals[i], bytes); l.txn.runOn(&l.op, &l.state) != nil {
			l.slow.Ops = append(l.slow.Ops, l.op)
		}
		// The partition's next items go here.
		next := l.state.room.Addr + int(l.state.room.Size)
		view.Prefetch(next + hetm.LineSize)
		view.Prefetch(next + 2*hetm.LineSize)
		// Nothing is undone, so even one that lacks something may have removed an expired twin.
		ledger.settle(&l.op, &l.state)
	}
	ledger.close()
}

// warmBothSets is for a key that should be new, so that no item need be looked at.
func (c *Cache) warmBothSets(view hetm.View, hash uint64) {
	s, tag := c.layout.peekShard(view, hash), tagOf(hash)
	first, second := s.setAddr(s.firstIndex(tag)), s.setAddr(s.secondIndex(tag))
	view.Prefetch(first)
	view.Prefetch(second)
	c.recency.prefetch(s.number(first))
	c.recency.prefetch(s.number(second))
}

// bare is an irrevocable transaction's access to the replica. It logs nothing,
// and remembers the blocks that it wrote.
type bare struct {
	region  *hetm.Region
	shift   uint
	written []bool
}

func (b *bare) Load(addr int) uint64      { return le.Uint64(b.region.Bytes(addr, 8)) }
func (b *bare) Read(addr int, dst []byte) { copy(dst, b.region.Bytes(addr, len(dst))) }

func (b *bare) Store(addr int, v uint64) {
	le.PutUint64(b.region.Bytes(addr, 8), v)
	b.written[addr>>b.shift] = true
}

// Write is given items, which lie within one block.
func (b *bare) Write(addr int, src []byte) {
	copy(b.region.Bytes(addr, len(src)), src)
	b.written[addr>>b.shift] = true
}

func (b *bare) Reduce(int, hetm.Reduction, int64) { panic("cache: a store reduces nothing") }

func (b *bare) report() {
	for block, written := range b.written {
		if written {
			b.region.Filled(block<<b.shift, 1<<b.shift, true)
		}
	}
}

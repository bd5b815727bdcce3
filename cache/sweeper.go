package cache

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// sweeper removes expired items that no one asks for. It scans a partition's
// index only when something there is known to have expired.
type sweeper struct {
	cache      *Cache
	caretaker  caretaker
	partitions [maxPartitions]struct {
		mu        sync.Mutex    // held through a scan
		expiry    atomic.Uint32 // no item expires sooner
		notBefore atomic.Uint32
		scanning  atomic.Bool
	}
	stopOnce sync.Once
	quit     chan struct{}
	running  sync.WaitGroup
}

const (
	nothingExpires = math.MaxUint32
	// sweepRate is how many items and sets a second scans may visit, over the
	// whole cache: a few percent of a core.
	sweepRate = 1 << 20
	sweepSets = 16 // in one transaction
)

func (s *sweeper) start(c *Cache) {
	s.cache, s.quit = c, make(chan struct{})
	s.caretaker.init(c)
	for i := range s.partitions {
		s.partitions[i].expiry.Store(nothingExpires)
	}
	s.running.Go(func() {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for {
			select {
			case <-s.quit:
				return
			case <-ticker.C:
				s.tick()
			}
		}
	})
}

func (s *sweeper) stop() {
	s.stopOnce.Do(func() { close(s.quit) })
	s.running.Wait()
}

func (s *sweeper) tick() {
	now := s.cache.begin(false).now
	for p := range s.cache.layout.partitions {
		if s.due(p, now) {
			s.sweep(p, now)
		}
	}
}

// expect notes that an item of the partition expires at the given moment.
func (s *sweeper) expect(partition int, at seconds) {
	expiry := &s.partitions[partition].expiry
	for old := expiry.Load(); uint32(at) < old && !expiry.CompareAndSwap(old, uint32(at)); {
		old = expiry.Load()
	}
}

func (s *sweeper) due(partition int, now seconds) bool {
	p := &s.partitions[partition]
	return max(p.expiry.Load(), p.notBefore.Load()) <= uint32(now) || p.scanning.Load()
}

// sweep scans the partition if it is due, or waits for the scan under way.
func (s *sweeper) sweep(partition int, now seconds) {
	p, l := &s.partitions[partition], &s.cache.layout
	p.mu.Lock()
	defer p.mu.Unlock()
	if !s.due(partition, now) {
		return
	}
	// The partition stays due until the end, so that a writer waits and does not evict.
	p.scanning.Store(true)
	defer p.scanning.Store(false)
	p.expiry.Store(nothingExpires)
	next, visited := seconds(nothingExpires), l.sets
	for first := 0; first < l.sets; first += sweepSets {
		var n int
		s.caretaker.do(func(t *txn) {
			t.now = now
			n, next = t.sweepSets(partition, first, min(first+sweepSets, l.sets), next)
		})
		visited += n
	}
	p.notBefore.Store(uint32(now) + 1 + uint32(visited*l.partitions/sweepRate))
	s.expect(partition, next)
}

// sweepSets reclaims what has expired in a range of sets. It returns how many
// items it saw, and the soonest of next and the survivors' expiries.
func (t *txn) sweepSets(partition, first, end int, next seconds) (items int, _ seconds) {
	view := t.host.region.View()
	for addr := t.setAddr(set{partition, first}); addr < t.setAddr(set{partition, end}); addr += slotSize {
		if word := view.Peek(addr); word != 0 {
			view.Prefetch(itemAddr(word) + itemExpiry)
		}
	}
	for s := (set{partition, first}); s.index < end; s.index++ {
		line := t.readSet(s, 0)
		for way := range ways {
			word := wayOf(line, way)
			if word == 0 {
				continue
			}
			items++
			switch expiry := seconds(t.tx.Load(itemAddr(word) + itemExpiry)); {
			case expiry == never:
			case expiry > t.now:
				next = min(next, expiry)
			default:
				t.readEntry(word, false)
				t.found.slot = t.slot(s, way)
				t.reclaim(partition)
			}
		}
	}
	return items, next
}

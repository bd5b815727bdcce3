package cache

import (
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// Stats is a snapshot of a cache.
type Stats struct {
	Items uint64 // held now, including expired ones not yet reclaimed
	Bytes uint64 // that they take: headers, keys and values
	Limit uint64 // Options.Memory, or what SetLimit set

	// How Limit is divided now. The index grows and shrinks with the number of items.
	ArenaBytes, IndexBytes, IndexSlots uint64

	Hits, Misses     uint64        // of Get operations, but for those under NoBump
	Stored           uint64        // items ever stored
	Evictions        uint64        // live items dropped to make room
	EvictedUnfetched uint64        // of those, the ones that had not been read
	EvictedNonzero   uint64        // and the ones that had an expiry
	EvictedIdle      time.Duration // how long the last of them had been idle
	Reclaimed        uint64        // expired items removed
	ExpiredUnfetched uint64        // of those, the ones that had not been read
	Moved            uint64        // bytes copied to win memory back or resize the index
	LastCAS          uint64        // no CAS value that the cache chose is higher
	FlushAt          time.Time     // when a delayed flush is due, or zero

	Region   hetm.Stats     // the transactional memory's counters
	Dispatch dispatch.Stats // commits count one per operation
}

// Stats returns the cache's statistics. Those of a closed cache show no items.
func (c *Cache) Stats() Stats {
	s := Stats{Limit: uint64(c.limit.Load()), LastCAS: c.lastCAS.Load(), Region: c.region.Stats(), Dispatch: c.dispatcher.Stats()}
	if c.enter(0) {
		c.addContents(&s)
		c.leave(0)
	}
	for i := range c.lanes {
		lane := &c.lanes[i]
		s.Hits += lane.hits.Load()
		s.Misses += lane.misses.Load()
		s.Stored += lane.stored.Load()
		s.Reclaimed += lane.reclaimed.Load()
		s.ExpiredUnfetched += lane.unfetched.Load()
		s.Dispatch.CPUCommits += uint64(lane.extraCommits.Load())
	}
	c.keeper.cleaner.addTo(&s)
	for i := range c.cleaners {
		c.cleaners[i].addTo(&s)
	}
	s.EvictedIdle = time.Duration(c.evictedIdle.Load()) * time.Second
	return s
}

func (c *Cache) addContents(s *Stats) {
	m, l := c.begin(true), &c.layout
	census, usage := c.census.Load(), c.heap.Usage()
	s.Items, s.Bytes = uint64(census.allItems(l.Partitions)), uint64(census.bytes()+usage.Large)
	s.IndexBytes = uint64(usage.Index)
	s.ArenaBytes = s.Limit - min(s.IndexBytes, s.Limit)
	for p := range l.Partitions {
		shape := c.peekShape(p)
		s.IndexSlots += uint64((shape.cursor()*shape.wide() + (l.shards-shape.cursor())*shape.narrow()) * ways)
	}
	s.FlushAt = m.wall(seconds(c.flushAt.Load()))
}

func (k *cleaner) addTo(s *Stats) {
	s.Evictions += k.evictions.Load()
	s.EvictedUnfetched += k.unfetched.Load()
	s.EvictedNonzero += k.timed.Load()
	s.Moved += k.moved.Load()
}

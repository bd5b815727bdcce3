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
	Limit uint64 // Options.Memory

	// How Limit is divided.
	ArenaBytes, IndexBytes, IndexSlots uint64

	Stored    uint64 // items ever stored
	Evictions uint64 // live items dropped to make room
	Reclaimed uint64 // expired items removed
	LastCAS   uint64
	FlushAt   time.Time // when a delayed flush is due, or zero

	Region   hetm.Stats
	Dispatch dispatch.Stats // commits count one per operation
}

// Stats returns the cache's statistics.
func (c *Cache) Stats() Stats {
	m, l := c.begin(true), &c.layout
	var s Stats
	c.admin.do(func(t *txn) {
		s = Stats{}
		for p := range t.partitions {
			r := t.readRing(p)
			s.Items += uint64(r.items)
			s.Bytes += uint64(r.live)
			s.Evictions += t.tx.Load(t.header(p) + headerEvictions)
			s.Reclaimed += t.tx.Load(t.header(p) + headerReclaimed)
		}
	})
	s.Limit = uint64(c.limit)
	s.ArenaBytes, s.IndexBytes = uint64(l.partitions*l.arenaSize), uint64(l.partitions*l.arenaOffset)
	s.IndexSlots = uint64(l.partitions * l.sets * ways)
	s.Stored, s.LastCAS = c.stored.Load(), c.lastCAS.Load()
	s.FlushAt = m.wall(seconds(c.flushAt.Load()))
	s.Region, s.Dispatch = c.region.Stats(), c.dispatcher.Stats()
	s.Dispatch.CPUCommits += uint64(c.extraCommits.Load())
	return s
}

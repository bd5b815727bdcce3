package cache

// Flush removes every item: now if delay is not positive, and otherwise at the
// time that it names, in place of any flush that was waiting. It takes
// microseconds however large the cache is, and the memory is won back as it is needed.
func (c *Cache) Flush(delay TTL) {
	if delay <= 0 {
		c.loads.outdate("", true)
	}
	if !c.enter(0) {
		return
	}
	defer c.leave(0)
	m := c.begin(true)
	c.admin.mu.Lock()
	defer c.admin.mu.Unlock()
	if at := m.deadline(delay); at > m.now {
		c.flushAt.Store(uint32(at))
	} else {
		c.flush()
	}
}

func (c *Cache) flushIfDue(now seconds) {
	c.admin.mu.Lock()
	defer c.admin.mu.Unlock()
	if at := seconds(c.flushAt.Load()); at != never && at <= now {
		c.flush()
	}
}

// flush gives every partition a new generation and an index of no sets. It
// clears flushAt last, so that operations which see it due wait here.
func (c *Cache) flush() {
	c.admin.alone(func(t *txn) {
		generation := c.heap.Flush()
		c.census.Store(newCensus(generation, len(c.lanes)))
		c.fullIndexes.Store(0)
		for p := range t.Partitions {
			t.tx.Store(t.header(p), uint64(newShape(generation, 0, 0, 0)))
		}
	})
	c.flushAt.Store(uint32(never))
}

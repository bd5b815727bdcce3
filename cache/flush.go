package cache

// Flush removes every item: now if delay is not positive, and otherwise at the
// time that it names, in place of any flush that was waiting. It is one
// transaction, and holds up the others while it clears the index.
func (c *Cache) Flush(delay TTL) {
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

var zeros [16 << 10]byte

// flush clears flushAt last, so that operations which see it due wait here.
func (c *Cache) flush() {
	c.admin.alone(func(t *txn) {
		for p := range t.partitions {
			r := t.readRing(p)
			if r == (ring{partition: p, size: r.size}) {
				continue
			}
			t.writeRing(&ring{partition: p})
			for at, end := t.setAddr(set{p, 0}), t.arena(p); at < end && r.items > 0; at += len(zeros) {
				t.tx.Write(at, zeros[:min(len(zeros), end-at)])
			}
		}
	})
	c.flushAt.Store(uint32(never))
}

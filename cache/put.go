package cache

// contents is the value of an item about to be written: new bytes, with the
// found item's value before or after them if asked.
type contents struct {
	value                 []byte
	keepBefore, keepAfter bool
}

// nextCAS returns the CAS value for a change. Values come from a counter on the
// host, because one in the region would make every write conflict with every other.
func (t *txn) nextCAS(op *Op, found bool) (uint64, error) {
	switch {
	case op.has(SetCAS):
		return op.NewCAS, nil
	case t.host != nil:
		return t.host.lastCAS.Add(1), nil
	case found && t.cas <= t.found.cas:
		// Drawn before the item last changed. An item's values must rise.
		return 0, errNeedsCPU
	}
	return t.cas, nil
}

// put writes an item under the operation's key, in place of t.found if found.
// It gives it its lengths and CAS value, and writes nothing if it fails.
func (t *txn) put(op *Op, found bool, it item, c contents) (err error) {
	old := &t.found
	it.keyLen, it.valueLen = len(op.Key), len(c.value)
	keeps := c.keepBefore || c.keepAfter
	if keeps {
		it.valueLen += old.valueLen
	}
	if it.cas, err = t.nextCAS(op, found); err != nil {
		return err
	}
	size, oldExpiry := it.footprint(), it.expiry
	if found {
		oldExpiry = old.expiry
		t.trace.slot = old.slot.number
	}

	if found && !keeps && size == old.footprint() {
		t.writeItem(old.addr, &it, op.Key, c)
		t.trace.use = overwritten
		t.report(op, &it, oldExpiry)
		return nil
	}

	v, slots := vacancy{slot: old.slot}, 0
	if !found {
		if v, err = t.findVacancy(); err != nil {
			return err
		}
		if slots = 1; v.evicts() && t.host.noEvict {
			return op.end(NoMemory)
		}
	}
	r, err := t.findRoom(size, slots)
	if err != nil {
		t.trace.protect = found
		return err
	}
	addr := t.arena(r.partition) + r.push(size)
	t.writeItem(addr, &it, op.Key, c)
	if found {
		t.countLive(&r, old.addr, -old.footprint())
		t.trace.use = overwritten
	} else {
		t.countItems(&r, t.partitionOf(t.hash), 1)
		t.trace.slot, t.trace.use = v.slot.number, inserted
	}
	t.writeRing(&r)
	t.vacate(v)
	t.tx.Store(v.slot.addr, slotWord(tagOf(t.hash), addr, size))
	t.needs = need{r.partition, size, slots}
	t.report(op, &it, oldExpiry)
	return nil
}

func (t *txn) writeItem(addr int, it *item, key []byte, c contents) {
	const inline = 512 // a value up to this long shares one write with the header
	start := append(it.encode(t.scratch[scratchItem:scratchItem]), key...)
	if len(c.value) == it.valueLen && len(c.value) <= inline {
		t.tx.Write(addr, append(start, c.value...))
		return
	}
	t.tx.Write(addr, start)
	addr += len(start)
	old := &t.found
	if c.keepBefore {
		t.copyWithin(addr, old.valueAddr, old.valueLen)
		addr += old.valueLen
	}
	t.tx.Write(addr, c.value)
	if c.keepAfter {
		t.copyWithin(addr+len(c.value), old.valueAddr, old.valueLen)
	}
}

package cache

import "github.com/hetmcached/hetmcached/cache/internal/space"

// contents is the body of an item about to be written: new bytes, with the
// found item's body before or after them if asked.
type contents struct {
	bytes                 []byte
	paged                 bool // the new bytes are in Op.Pages instead
	keepBefore, keepAfter bool
}

// nextCAS returns the CAS value for a change. Values come from a counter on the
// host, because one in the region would make every write conflict with every other.
func (t *txn) nextCAS(op *Op, found bool) (uint64, error) {
	switch {
	case op.has(SetCAS):
		return op.NewCAS, nil
	case !found || t.cas > t.found.cas:
		return t.cas, nil
	case t.host == nil:
		return 0, t.lacks(lack{what: wantCPU})
	}
	// It was drawn before the item last changed, and an item's values must rise.
	t.host.redrew = true
	return t.host.lastCAS.Add(1), nil
}

// put gives the key a new value and CAS value, in place of t.found if found.
func (t *txn) put(op *Op, found bool, it item, c contents) (err error) {
	if it.cas, err = t.nextCAS(op, found); err != nil {
		return err
	}
	size := len(c.bytes)
	if c.keepBefore || c.keepAfter {
		size += t.found.size
	}
	if it.bits &^= headPaged; size > MaxInline || c.paged {
		return t.putPaged(op, found, it)
	}
	return t.place(op, found, it, c, size, 0)
}

// putPaged is put for a value that has been, or must first be, put in pages.
func (t *txn) putPaged(op *Op, found bool, it item) error {
	if t.host == nil {
		return t.lacks(lack{what: wantCPU})
	}
	s := &t.host.staged
	if !s.serves(t, op, found) {
		return t.lacksMemory(op, found, lack{what: wantPages, found: found})
	}
	s.complete(t, op)
	w := s.hold.Window()
	it.bits |= headPaged
	err := t.place(op, found, it, contents{bytes: appendWindow(t.scratch.digits()[:0], w)}, int(w.Size), w.Ref)
	t.linksPages = op.Result.Status == OK
	return err
}

// rewrite changes the found item's header and keeps its value.
func (t *txn) rewrite(op *Op, it item) error {
	e := &t.found
	if it.headLen() != e.headLen() {
		use := t.use
		err := t.place(op, true, it, contents{keepBefore: true}, e.size, e.window.Ref)
		t.use = use
		return err
	}
	t.tx.Write(itemAddr(e.word), t.scratch.item()[:it.encode(t.scratch.item())])
	t.wrote(itemAddr(e.word), &it)
	t.report(op, &it, e.size, e.expiry)
	return nil
}

// place writes an item under the operation's key: over the found one if it has
// the same footprint, and otherwise in new room. size is that of its value, and
// ref its large value if it is paged.
func (t *txn) place(op *Op, found bool, it item, c contents, size int, ref space.Ref) error {
	old := &t.found
	if it.keyLen, it.bodyLen = len(op.Key), len(c.bytes); c.keepBefore || c.keepAfter {
		it.bodyLen += old.bodyLen
	}
	if t.alwaysTimed {
		it.bits |= headTimed
	}
	footprint, v, addr := it.footprint(), vacancy{slot: old.slot}, itemAddr(old.word)

	if !found || footprint != itemSpan(old.word) || it.paged() != old.paged() {
		if !found {
			var ok bool
			if v, ok = t.findVacancy(); !ok || t.host != nil && t.host.slotsFull(t.hash) {
				return t.lacksMemory(op, found, lack{what: wantSlot})
			}
		}
		if q, ok := t.takeRoom(footprint, found, it.paged()); !ok {
			return t.lacksMemory(op, found, lack{what: wantRoom, bytes: footprint, queue: q})
		}
		addr, t.change().placed = t.room.Addr, int32(footprint)
		if found {
			t.unlinked = old.word
		} else if v.resident != 0 {
			t.tx.Store(v.moveTo, v.resident)
			t.movedTo = 1 + t.shard.number(v.moveTo)
		}
		t.tx.Store(v.slot, slotWord(tagOf(t.hash), addr, footprint))
	}

	t.writeItem(addr, &it, op.Key, c)
	t.wrote(addr, &it)
	oldExpiry := it.expiry
	if t.slot, t.use = t.shard.number(v.slot), inserted; found {
		if oldExpiry, t.use = old.expiry, overwritten; old.paged() && (!it.paged() || old.window.Ref != ref) {
			t.dropped = old.window.Ref
		}
	}
	t.report(op, &it, size, oldExpiry)
	return nil
}

func (t *txn) wrote(addr int, it *item) {
	e := t.change()
	e.addr, e.expiry = addr, it.expiry
}

// takeRoom gets t.room. A kernel has been given its room beforehand, or none.
func (t *txn) takeRoom(footprint int, found, paged bool) (q space.Queue, ok bool) {
	if h := t.host; h != nil {
		if q = space.Heads; !paged || h.noEvict {
			q = h.queueFor(t.hash, found)
		}
		t.room, _ = h.heap.Take(&h.writer, t.partitionOf(t.hash), q, footprint)
		h.state.room = t.room
	}
	// Room from before a flush is freed without a look at what is in it.
	return q, footprint <= int(t.room.Size) && t.room.Generation == t.generation
}

// lacksMemory asks for memory, or ends the operation if that has been denied.
func (t *txn) lacksMemory(op *Op, found bool, l lack) error {
	if t.host == nil || !t.host.denied {
		if found && t.host != nil {
			t.host.recency.shield(t.shard.number(t.found.slot)) // from the cleaning that it asks for
		}
		return t.lacks(l)
	}
	if found && op.supersedes() {
		t.unlink()
	}
	t.use, op.Result = unused, Result{Status: NoMemory, Marks: op.Result.Marks & Expired}
	return nil
}

// supersedes reports whether the old value would be read stale if the operation failed.
func (op *Op) supersedes() bool { return op.displaces() || op.Kind == Delete || op.has(Supersede) }

// displaces reports whether the operation has no use for the old value.
func (op *Op) displaces() bool { return op.Kind == Set && !op.has(CompareCAS) }

func (t *txn) writeItem(addr int, it *item, key []byte, c contents) {
	const short = 512 // a value up to this long shares one write with the header
	old, b := &t.found, t.scratch.item()
	n := it.encode(b)
	n += copy(b[n:], key)
	switch {
	case c.keepBefore:
		t.tx.Read(old.bodyAddr, b[n:n+old.bodyLen])
		copy(b[n+old.bodyLen:], c.bytes)
	case c.keepAfter:
		t.tx.Read(old.bodyAddr, b[n+copy(b[n:], c.bytes):n+it.bodyLen])
	case it.bodyLen <= short:
		copy(b[n:], c.bytes)
	default:
		t.tx.Write(addr, b[:n])
		t.tx.Write(addr+n, c.bytes)
		return
	}
	t.tx.Write(addr, b[:n+it.bodyLen])
}

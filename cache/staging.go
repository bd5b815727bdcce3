package cache

import "github.com/hetmcached/hetmcached/cache/internal/space"

// staging is the large value that one operation is to store. Its bytes are
// written outside any transaction, where nothing can reach them, and the
// operation's own small transaction then points an item at them.
//
// The operation first runs without one, which tests its conditions and finds the
// item that it would extend. It stops for lack of pages, they are staged, and it
// runs again. If the item has changed in between, that starts over.
type staging struct {
	state *opState // the operation's, or nil if nothing is staged
	hold  space.Hold
	base  basis
	// growing means that hold is the base's own value, with bytes added at one
	// end. Otherwise it is a new one, adopted by the operation.
	growing bool
}

// basis is the item that a staged value extends. The zero value is none.
type basis struct {
	found  bool
	window space.Window // of an inline value, only the size
}

func basisOf(t *txn, op *Op, found bool) basis {
	switch e := &t.found; {
	case !found || op.Kind != Append && op.Kind != Prepend:
		return basis{}
	case e.paged():
		return basis{true, e.window}
	default:
		return basis{true, space.Window{Size: uint32(e.size)}}
	}
}

func (s *staging) serves(t *txn, op *Op, found bool) bool {
	return s.state == t.host.state && s.base == basisOf(t, op, found)
}

// offsets returns where the old and the new bytes go in an extended value.
func offsets(op *Op, base basis) (old, added int) {
	if op.Kind == Prepend {
		return op.valueLen(), 0
	}
	return 0, int(base.window.Size)
}

// complete copies in an inline value that is being extended. Only the
// transaction knows what that is by now.
func (s *staging) complete(t *txn, op *Op) {
	if e := &t.found; s.base.found && !e.paged() {
		old := t.scratch.item()[:e.size]
		t.tx.Read(e.bodyAddr, old)
		at, _ := offsets(op, s.base)
		copyIn(s.hold, at, old)
		s.hold.Filled(space.Window{})
	}
}

func (s *staging) copyAdded(op *Op) {
	if _, at := offsets(op, s.base); op.Pages.Len() > 0 {
		copyHeld(s.hold, at, op.Pages.hold)
	} else {
		copyIn(s.hold, at, op.Value)
	}
}

// adopt stages the operation's own Pages, if they are a whole value that nothing else has taken.
func (s *staging) adopt(c *Cache, op *Op) bool {
	ok := !s.base.found && op.Pages.Len() > 0 && op.Pages.hold.In(c.heap)
	if ok {
		s.hold, ok = op.Pages.hold.Adopt()
	}
	return ok
}

// fill stages new pages, with a copy of the operation's value.
func (s *staging) fill(op *Op, pages space.Hold) {
	s.hold = pages
	s.copyAdded(op)
	s.hold, _ = pages.Adopt()
	pages.Release()
}

// stage is for an operation of a batch, whose last run left t as it is. It
// reports false if there is no memory.
func (c *Cache) stage(t *txn, op *Op, lane int) bool {
	s := &t.host.staged
	*s = staging{base: basisOf(t, op, t.lack.found)}
	if s.adopt(c, op) {
		s.state = t.host.state
		return true
	}
	var old space.Hold
	if t.lack.found && t.found.paged() {
		var ok bool
		if old, ok = c.heap.Pin(t.found.window); !ok {
			return true // the item has changed, so the operation must look again
		}
		if s.base.found {
			return c.stageGrowth(t, op, old, lane)
		}
	}
	pages, ok := c.allocate(op, int(s.base.window.Size)+op.valueLen(), old, lane, t.now)
	if ok {
		s.fill(op, pages)
		s.state = t.host.state
	}
	return ok
}

// stageGrowth adds to a large value in its place. Its readers see only their own windows.
func (c *Cache) stageGrowth(t *txn, op *Op, hold space.Hold, lane int) bool {
	s := &t.host.staged
	if !hold.BeginGrowth(op.valueLen()) {
		hold.Release()
		return false
	}
	*s = staging{state: t.host.state, hold: hold, base: basis{true, hold.Window()}, growing: true}
	if hold.Len()+op.valueLen() > t.maxValue { // it has grown meanwhile, and the next run will say so
		s.abandon()
		return true
	}
	if !c.grow(&s.hold, op.valueLen(), op.Kind == Prepend, lane, t.now) {
		s.abandon()
		return false
	}
	s.copyAdded(op)
	s.hold.Filled(s.base.window)
	return true
}

// finish follows the operation's final run, and comes before the ledger hears of it.
func (s *staging) finish(c *Cache) {
	e := &s.state.effect
	if !e.changed || !e.linksPages {
		s.abandon()
		return
	}
	s.hold.Link(s.state.hash, e.generation, c.queueFor(s.state.hash, e.use == overwritten))
	if s.growing {
		s.hold.EndGrowth(s.hold.Window())
	}
	s.hold.Release()
	*s = staging{}
}

// abandon drops what is staged, if anything is.
func (s *staging) abandon() {
	switch {
	case s.state == nil:
		return
	case s.growing:
		s.hold.EndGrowth(s.base.window)
		s.hold.Release()
	default:
		s.hold.Disown()
	}
	*s = staging{}
}

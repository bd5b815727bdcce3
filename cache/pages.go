package cache

import (
	"fmt"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// Pages is a hold on a value longer than MaxInline, in its place in the cache's
// memory. While it is held its bytes neither move nor change, whatever happens
// to its item, and their memory serves nothing else. The zero value holds nothing.
//
// Move a Pages, and do not duplicate it: it must be released exactly once.
type Pages struct{ hold space.Hold }

// Len returns the value's length.
func (p *Pages) Len() int { return p.hold.Len() }

// Footprint returns how much memory the hold keeps from other uses. Memory is
// freed in blocks of 32 KiB, so this is more than Len. Bound the sum of your holds by it.
func (p *Pages) Footprint() int { return p.hold.Footprint() }

// Spans appends the bytes from offset on to dst, in pieces, until dst is at its
// capacity. They are valid until Release. Only those from Reserve may be
// written, and only until their operation is run.
func (p *Pages) Spans(dst [][]byte, offset int) [][]byte {
	if offset < 0 || offset > p.Len() {
		panic(fmt.Sprintf("cache: offset %d in Pages of %d bytes", offset, p.Len()))
	}
	if offset == p.Len() {
		return dst
	}
	return p.hold.Spans(dst, offset)
}

// Release ends the hold, if there is one. Any goroutine may call it.
func (p *Pages) Release() {
	if p.hold.Held() {
		p.hold.Release()
		*p = Pages{}
	}
}

// SafeReads returns how many gets under Batch.InPlace could hold about a quarter
// of the memory at worst. Ask for no more at once on behalf of a slow reader.
func (c *Cache) SafeReads() int { return c.heap.SafeHolds() }

// Reserve gives a storing operation room for a value of size bytes, more than
// MaxInline, so that the value can be received into its place. The caller fills
// op.Pages, runs the operation, and then releases op.Pages, whatever came of it.
//
// If Reserve returns false, the operation is over and op.Result is its result.
// Before it evicts anything it makes sure that the operation would succeed now,
// so earlier operations on the key must have been run.
func (c *Cache) Reserve(op *Op, size int) bool {
	if size <= MaxInline || op.Kind < Set || op.Kind > Prepend || op.Pages.hold.Held() {
		panic(fmt.Sprintf("cache: Reserve of %d bytes for kind %d: use it once for a store of more than MaxInline", size, op.Kind))
	}
	b := c.batches.Get().(*Batch)
	defer c.recycle(b)
	if b.bind(c); !c.enter(b.lane) {
		op.Result = Result{Status: Closed}
		return false
	}
	defer c.leave(b.lane)
	if op.Result = (Result{}); size > c.layout.maxValue {
		op.Result.Status = TooLarge
		return false
	}
	b.txn.moment = c.begin(false)
	var old space.Hold
	if c.heap.Available()<<c.layout.Shift < size {
		if old = c.foresee(op, size, b.lane, b.txn.now); op.Result.Status != 0 {
			return false
		}
	}
	hold, ok := c.allocate(op, size, old, b.lane, b.txn.now)
	if !ok {
		if op.Result.Status = NoMemory; op.supersedes() {
			c.remove(op.Key, b.lane, b.txn.now, false)
		}
		return false
	}
	op.Pages.hold = hold.Lend()
	return true
}

// foresee runs the conditions of a store, and sets op.Result if they fail. It
// returns a hold on the key's value, if that is large.
func (c *Cache) foresee(op *Op, size, lane int, now seconds) (old space.Hold) {
	k := c.cleanerFor(lane, now)
	defer k.mu.Unlock()
	s, dry := &k.state, *op
	s.hash, dry.Value, dry.Modifiers = c.hash(op.Key), tooLongToPlace[:], dry.Modifiers|SetCAS
	err := k.do(func(t *txn) error {
		s.unpin()
		err := t.runOn(&dry, s)
		switch e := &t.found; {
		case err == nil || !t.lack.found:
		case (op.Kind == Append || op.Kind == Prepend) && e.size+size > t.maxValue:
			return dry.end(TooLarge)
		case e.paged():
			s.pin, _ = c.heap.Pin(e.window)
		}
		return err
	})
	if err == nil {
		ledger := c.openLedger(lane, now)
		ledger.settle(&dry, s)
		ledger.close()
		op.Result = dry.Result
	}
	old, s.pin = s.pin, space.Hold{}
	return old
}

// tooLongToPlace stands for a value that is yet to come. A store of it stops
// for lack of pages exactly when the real one would succeed.
var tooLongToPlace [MaxInline + 1]byte

// allocate returns size bytes of pages for a store. It takes over old, which
// may be a hold on the value that the store would replace or extend.
func (c *Cache) allocate(op *Op, size int, old space.Hold, lane int, now seconds) (space.Hold, bool) {
	// A value that is about to be replaced is a better victim than many others.
	huge := int64(size) > c.limit.Load()/8 && c.heap.Available()<<c.layout.Shift < size
	if old.Held() && op.displaces() {
		if old.Release(); huge && !c.noEvict && c.heap.Fits(size) {
			c.remove(op.Key, lane, now, true)
		}
	} else if old.Held() {
		defer old.Release()
	}
	hold, ok := c.heap.NewBlob(size)
	if ok && !c.grow(&hold, size, false, lane, now) {
		hold.Release()
		return space.Hold{}, false
	}
	return hold, ok
}

// grow adds n bytes to a value, and evicts no more than that takes.
func (c *Cache) grow(hold *space.Hold, n int, before bool, lane int, now seconds) bool {
	for e := newEffort(n >> c.layout.Shift); n > 0; {
		added := hold.Grow(n, before)
		if n -= added; added > 0 {
			continue
		}
		if free := c.heap.Available(); free > 0 {
			if changed, some := c.heap.Privatize(min(n>>c.layout.Shift+1, free)); changed || some {
				continue
			}
		}
		if !c.clean(lane, anywhere, now, &e) {
			return false
		}
	}
	return true
}

// remove deletes a key, as the cache's own doing.
func (c *Cache) remove(key []byte, lane int, now seconds, evicts bool) {
	k := c.cleanerFor(lane, now)
	defer k.mu.Unlock()
	op, s := Op{Kind: Delete, Key: key}, &k.state
	s.hash = c.hash(key)
	_ = k.do(func(t *txn) error { return t.runOn(&op, s) }) // a plain delete lacks nothing
	ledger := c.openLedger(lane, now)
	ledger.settle(&op, s)
	ledger.close()
	if evicts && op.Result.Status == OK {
		k.evictions.Add(1)
	}
}

// eachSpan calls fn with the pieces of n held bytes from offset on.
func eachSpan(hold space.Hold, offset, n int, fn func(span []byte)) {
	var room [64][]byte
	for n > 0 {
		for _, span := range hold.Spans(room[:0:min(len(room), n/space.SmallestBlob+4)], offset) {
			span = span[:min(len(span), n)]
			fn(span)
			offset, n = offset+len(span), n-len(span)
		}
	}
}

func copyOut(dst []byte, hold space.Hold, offset int) {
	eachSpan(hold, offset, len(dst), func(span []byte) { dst = dst[copy(dst, span):] })
}

func copyIn(hold space.Hold, offset int, src []byte) {
	eachSpan(hold, offset, len(src), func(span []byte) { src = src[copy(span, src):] })
}

func copyHeld(hold space.Hold, offset int, src space.Hold) {
	eachSpan(src, 0, src.Len(), func(span []byte) {
		copyIn(hold, offset, span)
		offset += len(span)
	})
}

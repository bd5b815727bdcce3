package cache

import (
	"strconv"

	"github.com/hetmcached/hetmcached/hetm"
)

// run executes one operation. It is the only implementation in Go: the CPU, the
// emulated device and multi-key transactions all come through here.
func (t *txn) run(op *Op) error {
	t.use, t.changed, op.Result = unused, false, Result{}
	if len(op.Key) == 0 || len(op.Key) > MaxKeyLen {
		return op.end(BadKey)
	}
	shape, wantValue := t.locate(t.hash), op.Kind == Get && !op.has(OmitValue)
	t.generation = shape.generation()
	found := t.guess.slot != 0 && t.guess.shape == shape && t.findAt(t.guess.slot, op.Key, wantValue) || t.find(op.Key, wantValue)
	if found && t.found.expired(t.now) {
		// Removing it keeps an operation that read the clock earlier from finding it later.
		t.unlink()
		op.Result.Marks, t.slot = Expired, t.shard.number(t.found.slot)
		found = t.find(op.Key, false)
	}
	switch op.Kind {
	case Get:
		return t.get(op, found)
	case Delete:
		return t.delete(op, found)
	case Incr, Decr:
		return t.count(op, found)
	case Append, Prepend:
		return t.extend(op, found)
	default:
		return t.store(op, found)
	}
}

func (op *Op) has(m Modifier) bool { return op.Modifiers&m != 0 }

// end finishes an operation that changed nothing.
func (op *Op) end(s Status) error {
	op.Result.Status = s
	return nil
}

func (t *txn) casDiffers(op *Op) bool { return op.has(CompareCAS) && op.CAS != t.found.cas }

// report describes the item that an operation leaves.
func (t *txn) report(op *Op, it *item, size int, oldExpiry seconds) {
	r := &op.Result
	r.Status, r.CAS, r.Flags, r.Size = OK, it.cas, it.flags, uint32(size)
	r.TTL, r.OldTTL = t.left(it.expiry), t.left(oldExpiry)
}

func (t *txn) get(op *Op, found bool) error {
	if !found {
		return t.vivifyEmpty(op)
	}
	e, r := &t.found, &op.Result
	switch {
	case op.has(CompareCAS) && op.CAS == e.cas:
		r.Marks |= Unchanged
	case op.has(OmitValue):
	case e.value != nil:
		r.Value, t.buffer = e.value, t.buffer[itemSpan(e.word):]
	default:
		if err := t.readLong(r); err != nil {
			return err
		}
	}
	r.Marks |= e.publicMarks()
	if t.slot, t.use = t.shard.number(e.slot), fetched; op.has(NoBump) {
		t.use = peeked
	}
	if op.has(UpdateTTL | Recache | Claim) {
		if it := t.touched(op); it != e.item {
			return t.rewrite(op, it)
		}
	}
	t.report(op, &e.item, e.size, e.expiry)
	return nil
}

// readLong reads a value that did not come with its item. A large one is only
// pinned: its bytes cannot change, so they are copied or sent after the commit.
func (t *txn) readLong(r *Result) error {
	e := &t.found
	if !e.paged() {
		return t.lacks(lack{what: wantBuffer, bytes: itemSpan(e.word)})
	}
	if t.host != nil && !t.host.inPlace {
		if e.size > len(t.buffer) {
			return t.lacks(lack{what: wantBuffer, bytes: e.size})
		}
		r.Value, t.buffer = t.buffer[:e.size:e.size], t.buffer[e.size:]
	}
	return t.pinFound()
}

func (t *txn) pinFound() error {
	if t.host == nil {
		return t.lacks(lack{what: wantCPU})
	}
	var ok bool
	if t.host.state.pin, ok = t.host.heap.Pin(t.found.window); !ok {
		return errReplaced
	}
	return nil
}

// errReplaced runs an operation again, because the item that it found has been
// replaced since the transaction began. It has written nothing yet.
var errReplaced = hetm.ErrAgain

// touched returns the found item as a Get leaves it.
func (t *txn) touched(op *Op) item {
	it := t.found.item
	if op.has(UpdateTTL) {
		it.expiry = t.deadline(op.TTL)
	}
	expiry := t.found.expiry
	if op.has(TouchFirst) {
		expiry = it.expiry
	}
	stale := op.has(Claim) && it.bits&headStale != 0
	ending := op.has(Recache) && expiry != never && expiry < t.deadline(op.RecacheTTL)
	if it.bits&headWon == 0 && (stale || ending) {
		it.bits |= headWon
		op.Result.Marks |= Won
	}
	return it
}

func (t *txn) vivifyEmpty(op *Op) error {
	if !op.has(Vivify) {
		return op.end(NotFound)
	}
	if err := t.vivify(op, item{bits: headWon}, contents{}); err != nil || op.Result.Status != OK {
		return err
	}
	op.Result.Marks |= Won
	if !op.has(NoBump) {
		t.use = vivified
	}
	return nil
}

func (t *txn) vivify(op *Op, it item, c contents) error {
	it.expiry = t.deadline(op.VivifyTTL)
	if err := t.put(op, false, it, c); err != nil || op.Result.Status != OK {
		return err
	}
	op.Result.Marks |= Created
	return nil
}

// valueLen is the length of the value that an operation brings.
func (op *Op) valueLen() int {
	if n := op.Pages.Len(); n > 0 {
		return n
	}
	return len(op.Value)
}

func (op *Op) contents() contents { return contents{bytes: op.Value, paged: op.Pages.Len() > 0} }

// store is Set, Add and Replace.
func (t *txn) store(op *Op, found bool) error {
	e := &t.found
	it := item{flags: op.Flags, expiry: t.deadline(op.TTL)}
	if op.has(restoring) {
		it.bits = uint32(op.Initial) * headStale & headMarks
	}
	switch {
	case op.valueLen() > t.maxValue:
		return op.end(TooLarge)
	case op.Kind == Add && found:
		t.slot, t.use = t.shard.number(e.slot), bumped
		return op.end(NotStored)
	case op.Kind == Add:
	case !found && op.has(CompareCAS):
		return op.end(NotFound)
	case !found && op.Kind == Replace:
		return op.end(NotStored)
	case found && t.casDiffers(op):
		if !op.has(Invalidate) || op.CAS > e.cas {
			return op.end(Exists)
		}
		it.expiry, it.bits = e.expiry, e.bits&headMarks|headStale
	}
	return t.put(op, found, it, op.contents())
}

// extend is Append and Prepend.
func (t *txn) extend(op *Op, found bool) error {
	e := &t.found
	switch {
	case !found && !op.has(Vivify):
		return op.end(NotStored)
	case found && t.casDiffers(op):
		return op.end(Exists)
	case op.valueLen() > t.maxValue, found && e.size+op.valueLen() > t.maxValue:
		return op.end(TooLarge)
	case !found:
		return t.vivify(op, item{flags: op.Flags}, op.contents())
	}
	c := op.contents()
	c.keepBefore, c.keepAfter = op.Kind == Append, op.Kind == Prepend
	return t.put(op, true, item{flags: e.flags, expiry: e.expiry}, c)
}

func (t *txn) delete(op *Op, found bool) (err error) {
	e := &t.found
	switch {
	case !found:
		return op.end(NotFound)
	case t.casDiffers(op):
		return op.end(Exists)
	case !op.has(Invalidate | DropValue):
		t.unlink()
		op.Result.Size, op.Result.TTL, op.Result.OldTTL = uint32(e.size), -1, -1
		return op.end(OK)
	}
	it := e.item
	if op.has(DropValue) && op.has(Fresh) {
		it = item{flags: op.Flags}
	}
	if op.has(UpdateTTL) {
		it.expiry = t.deadline(op.TTL)
	}
	if op.has(Invalidate) {
		it.bits = it.bits&headForm | headStale
	}
	if op.has(DropValue) {
		return t.put(op, true, it, contents{})
	}
	if it.cas, err = t.nextCAS(op, true); err != nil {
		return err
	}
	return t.rewrite(op, it)
}

// count is Incr and Decr.
func (t *txn) count(op *Op, found bool) error {
	if !found {
		if !op.has(Vivify) {
			return op.end(NotFound)
		}
		op.Result.Number = op.Initial
		return t.vivify(op, item{}, contents{bytes: strconv.AppendUint(t.scratch.digits()[:0], op.Initial, 10)})
	}
	e := &t.found
	if t.casDiffers(op) {
		return op.end(Exists)
	}
	n, ok, err := t.readNumber()
	if err != nil {
		return err
	}
	if !ok {
		return op.end(NotNumber)
	}
	if op.Kind == Incr {
		n += op.Delta
	} else {
		n -= min(n, op.Delta)
	}
	// As in memcached, a number that shrinks is padded, so it stays in place.
	digits := strconv.AppendUint(t.scratch.digits()[:0], n, 10)
	for !e.paged() && len(digits) < e.size {
		digits = append(digits, ' ')
	}
	it := e.item
	if op.has(UpdateTTL) {
		it.expiry = t.deadline(op.TTL)
	}
	op.Result.Number = n
	err = t.put(op, true, it, contents{bytes: digits})
	if t.use == overwritten {
		t.use = counted
	}
	return err
}

// kernelNumber is the longest value that a kernel reads as a number.
const kernelNumber = 256

// readNumber parses the found item's value. Of a large one it reads the start,
// where the number must end.
func (t *txn) readNumber() (n uint64, ok bool, err error) {
	e := &t.found
	if t.host == nil && e.size > kernelNumber {
		return 0, false, t.lacks(lack{what: wantCPU})
	}
	text := t.scratch.digits()[:min(e.size, MaxInline)]
	if !e.paged() {
		t.tx.Read(e.bodyAddr, text)
	} else if err = t.pinFound(); err == nil {
		copyOut(text, t.host.state.pin, 0)
		if last := &text[len(text)-1]; *last-'0' <= 9 {
			*last = '?'
		}
	}
	n, ok = parseNumber(text)
	return n, ok, err
}

// parseNumber accepts what C's strtoull does for memcached: digits, after any
// white space and a plus sign, and followed by white space, a NUL or nothing.
func parseNumber(b []byte) (n uint64, ok bool) {
	space := func(c byte) bool { return c == ' ' || c >= '\t' && c <= '\r' }
	for len(b) > 0 && space(b[0]) {
		b = b[1:]
	}
	if len(b) > 0 && b[0] == '+' {
		b = b[1:]
	}
	for ; len(b) > 0 && b[0]-'0' <= 9; b = b[1:] {
		digit := uint64(b[0] - '0')
		if n > (1<<64-1-digit)/10 {
			return 0, false
		}
		n, ok = n*10+digit, true
	}
	return n, ok && (len(b) == 0 || space(b[0]) || b[0] == 0)
}

package cache

import "strconv"

// run executes one operation. It is the only implementation in Go: the CPU, the
// emulated device and multi-key transactions all come through here.
func (t *txn) run(op *Op, hash uint64) error {
	t.hash, t.trace, op.Result = hash, trace{}, Result{}
	if len(op.Key) == 0 || len(op.Key) > MaxKeyLen {
		op.Result.Status = BadKey
		return nil
	}
	wantValue := op.Kind == Get && op.Modifiers&OmitValue == 0
	found := t.find(op.Key, wantValue)
	if found && t.found.expired(t.now) {
		// Removing it keeps an operation that read the clock earlier from finding it later.
		t.reclaim(t.partitionOf(hash))
		op.Result.Marks = Expired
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
func (t *txn) report(op *Op, it *item, oldExpiry seconds) {
	r := &op.Result
	r.Status, r.CAS, r.Flags, r.Size = OK, it.cas, it.flags, uint32(it.valueLen)
	r.TTL, r.OldTTL = t.left(it.expiry), t.left(oldExpiry)
}

func (t *txn) get(op *Op, found bool) error {
	if !found {
		return t.vivifyEmpty(op)
	}
	e, r := &t.found, &op.Result
	if op.has(CompareCAS) && op.CAS == e.cas {
		r.Marks |= Unchanged
	} else if !op.has(OmitValue) {
		var err error
		if r.Value, err = t.readValue(); err != nil {
			return err
		}
	}
	r.Marks |= e.publicMarks()
	t.trace.slot, t.trace.use = e.slot.number, fetched
	if op.has(NoBump) {
		t.trace.use = peeked
	}
	oldExpiry := e.expiry
	if op.has(UpdateTTL | Recache | Claim) {
		t.touch(op)
	}
	t.report(op, &e.item, oldExpiry)
	return nil
}

// touch is the part of a Get that may write.
func (t *txn) touch(op *Op) {
	e := &t.found
	before := e.item
	stale := op.has(Claim) && e.marks&shapeStale != 0
	ending := op.has(Recache) && e.expiry != never && e.expiry < t.deadline(op.RecacheTTL)
	if e.marks&shapeWon == 0 && (stale || ending) {
		e.marks |= shapeWon
		op.Result.Marks |= Won
	}
	if op.has(UpdateTTL) {
		e.expiry = t.deadline(op.TTL)
	}
	if e.item != before {
		t.rewriteHeader()
	}
}

func (t *txn) rewriteHeader() {
	t.tx.Write(t.found.addr, t.found.encode(t.scratch[scratchItem:scratchItem]))
}

func (t *txn) vivifyEmpty(op *Op) error {
	if !op.has(Vivify) {
		return op.end(NotFound)
	}
	if err := t.vivify(op, item{marks: shapeWon}, nil); err != nil || op.Result.Status != OK {
		return err
	}
	op.Result.Marks |= Won
	if !op.has(NoBump) {
		t.trace.use = vivified
	}
	return nil
}

func (t *txn) vivify(op *Op, it item, value []byte) error {
	it.expiry = t.deadline(op.VivifyTTL)
	if err := t.put(op, false, it, contents{value: value}); err != nil || op.Result.Status != OK {
		return err
	}
	op.Result.Marks |= Created
	return nil
}

// store is Set, Add and Replace.
func (t *txn) store(op *Op, found bool) error {
	e := &t.found
	it := item{flags: op.Flags, expiry: t.deadline(op.TTL)}
	if op.has(restoreStale) {
		it.marks |= shapeStale
	}
	if op.has(restoreWon) {
		it.marks |= shapeWon
	}
	switch {
	case len(op.Value) > t.maxValue:
		return op.end(TooLarge)
	case op.Kind == Add && found:
		t.trace.slot, t.trace.use = e.slot.number, bumped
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
		it.expiry, it.marks = e.expiry, e.marks|shapeStale
	}
	return t.put(op, found, it, contents{value: op.Value})
}

// extend is Append and Prepend.
func (t *txn) extend(op *Op, found bool) error {
	e := &t.found
	switch {
	case !found && !op.has(Vivify):
		return op.end(NotStored)
	case found && t.casDiffers(op):
		return op.end(Exists)
	case len(op.Value) > t.maxValue, found && e.valueLen+len(op.Value) > t.maxValue:
		return op.end(TooLarge)
	case !found:
		return t.vivify(op, item{flags: op.Flags}, op.Value)
	}
	return t.put(op, true, item{flags: e.flags, expiry: e.expiry},
		contents{value: op.Value, keepBefore: op.Kind == Append, keepAfter: op.Kind == Prepend})
}

func (t *txn) delete(op *Op, found bool) error {
	e := &t.found
	switch {
	case !found:
		return op.end(NotFound)
	case t.casDiffers(op):
		return op.end(Exists)
	case !op.has(Invalidate | DropValue):
		t.unlink(t.partitionOf(t.hash))
		op.Result.TTL, op.Result.OldTTL = -1, -1
		return op.end(OK)
	}
	it := e.item
	if op.has(UpdateTTL) {
		it.expiry = t.deadline(op.TTL)
	}
	if op.has(Invalidate) {
		it.marks = shapeStale
	}
	if op.has(DropValue) {
		return t.put(op, true, it, contents{})
	}
	var err error
	if it.cas, err = t.nextCAS(op, true); err != nil {
		return err
	}
	t.report(op, &it, e.expiry)
	e.item = it
	t.rewriteHeader()
	return nil
}

// count is Incr and Decr.
func (t *txn) count(op *Op, found bool) error {
	// The digits go where put, which builds the item's start, will not reach.
	digits := t.scratch[scratchSize-longestNumber : scratchSize-longestNumber]
	if !found {
		if !op.has(Vivify) {
			return op.end(NotFound)
		}
		op.Result.Number = op.Initial
		return t.vivify(op, item{}, strconv.AppendUint(digits, op.Initial, 10))
	}
	e := &t.found
	if t.casDiffers(op) {
		return op.end(Exists)
	}
	if e.valueLen > longestNumber {
		return op.end(NotNumber)
	}
	t.tx.Read(e.valueAddr, digits[:e.valueLen])
	n, ok := parseNumber(digits[:e.valueLen])
	if !ok {
		return op.end(NotNumber)
	}
	if op.Kind == Incr {
		n += op.Delta
	} else {
		n -= min(n, op.Delta)
	}
	// As in memcached, a number that shrinks is padded, so it stays in place.
	for digits = strconv.AppendUint(digits, n, 10); len(digits) < e.valueLen; {
		digits = append(digits, ' ')
	}
	it := e.item
	if op.has(UpdateTTL) {
		it.expiry = t.deadline(op.TTL)
	}
	op.Result.Number = n
	err := t.put(op, true, it, contents{value: digits})
	if t.trace.use == overwritten {
		t.trace.use = counted
	}
	return err
}

// longestNumber is the longest value that Incr and Decr read.
const longestNumber = 256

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

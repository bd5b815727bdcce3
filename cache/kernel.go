package cache

import (
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/hetm"
)

// A kernel's input is a header, the key, the value, and padding to a multiple
// of 4. A plain get stops after inShort bytes of header; all else has the long one.
const (
	inHash      = 0  // u64
	inNow       = 8  // u32
	inKind      = 12 // u8
	inKeyLen    = 13 // u8
	inModifiers = 14 // u16
	inShort     = 16

	inNextCAS        = 16 // u64: the CAS value for a change, which is Op.NewCAS under SetCAS
	inCAS            = 24 // u64
	inDelta          = 32 // u64
	inInitial        = 40 // u64
	inRoom           = 48 // u64: the address of room for a new item
	inRoomSize       = 56 // u32: 0 if there is none
	inRoomGeneration = 60 // u32
	inExpiry         = 64 // u32, like the next two a moment on the cache's clock
	inVivify         = 68
	inRecache        = 72
	inFlags          = 76 // u32
	inValueLen       = 80 // u32
	inLong           = 84
)

// A kernel's output is a header and then the value. The header stops at outLong
// if the call wrote, and otherwise at outHit if the status is OK, or at outShort.
const (
	outStatus  = 0 // u8
	outMarks   = 1 // u8
	outUse     = 2 // u8
	outChanged = 3 // u8
	outEcho    = 4 // u32: the low half of the hash, which ties the output to its call
	outSlot    = 8 // u64
	outShort   = 16

	outCAS    = 16 // u64
	outFlags  = 24 // u32
	outSize   = 28 // u32
	outTTL    = 32 // i32
	outOldTTL = 36 // i32
	outHit    = 40

	outNumber     = 40 // u64
	outAddr       = 48 // u64; the rest are the fields of an effect
	outMovedTo    = 56 // u64
	outUnlinked   = 64 // u64
	outDropped    = 72 // u64
	outGeneration = 80 // u32
	outPlaced     = 84 // u32
	outExpiry     = 88 // u32
	outLong       = 92
)

// newKernel returns the one kernel that runs every operation. It knows the
// layout and nothing else of the host.
func newKernel(l layout) *hetm.Kernel {
	prefetch := func(v hetm.View, in []byte, step int) bool { return l.warm(v, le.Uint64(in[inHash:]), step) }
	return &hetm.Kernel{Func: l.runKernel, Prefetch: prefetch, Verify: l.verifyOutput, Source: l.source(), Name: kernelName}
}

func encodeOp(dst []byte, b *Batch, i int) []byte {
	op, s := &b.Ops[i], &b.states[i]
	if !op.plainGet() {
		b.cache.undo(s)
		s.cas = b.cache.lastCAS.Add(1) // one drawn before the wait in a queue would be too old for a hot key
		b.host.redrew = true
		if size := b.cache.layout.roomFor(op, s.cas); size > 0 && !b.cache.slotsFull(s.hash) {
			s.room, _ = b.cache.heap.TakeLines(&b.device, b.cache.layout.partitionOf(s.hash), b.cache.heap.QueueFor(s.hash), size)
			if s.room.Size == 0 {
				b.cache.deviceInserts.Store(true)
			}
		}
	}
	return appendInput(dst, op, s, b.txn.moment)
}

// roomFor is the footprint of the item that an operation would create. A counter
// that outgrows its item, and a touch that does, go to the CPU instead.
func (l *layout) roomFor(op *Op, cas uint64) int {
	it := item{cas: cas, flags: op.Flags, keyLen: len(op.Key), bodyLen: len(op.Value)}
	ttl := op.TTL
	switch {
	case op.Kind >= Set && op.Kind <= Replace:
	case op.Kind == Delete || !op.has(Vivify):
		return 0
	case op.Kind == Get:
		it.bodyLen, ttl = 0, op.VivifyTTL
	default:
		it.bodyLen, ttl = len("18446744073709551615"), op.VivifyTTL
	}
	if op.has(SetCAS) {
		it.cas = op.NewCAS
	}
	if ttl != 0 || l.alwaysTimed {
		it.bits = headTimed
	}
	return it.footprint()
}

func appendInput(dst []byte, op *Op, s *opState, m moment) []byte {
	dst = le.AppendUint64(dst, s.hash)
	dst = le.AppendUint64(dst, uint64(m.now)|uint64(op.Kind)<<32|uint64(len(op.Key))<<40|uint64(op.Modifiers)<<48)
	if op.plainGet() {
		dst = append(dst, op.Key...)
	} else {
		next := s.cas
		if op.has(SetCAS) {
			next = op.NewCAS
		}
		for _, word := range [...]uint64{next, op.CAS, op.Delta, op.Initial, uint64(s.room.Addr), uint64(s.room.Size) | uint64(s.room.Generation)<<32} {
			dst = le.AppendUint64(dst, word)
		}
		for _, ttl := range [...]TTL{op.TTL, op.VivifyTTL, op.RecacheTTL} {
			dst = le.AppendUint32(dst, uint32(m.deadline(ttl)))
		}
		dst = le.AppendUint32(le.AppendUint32(dst, op.Flags), uint32(len(op.Value)))
		dst = append(append(dst, op.Key...), op.Value...)
	}
	for len(dst)%4 != 0 {
		dst = append(dst, 0)
	}
	return dst
}

func (l *layout) runKernel(tx hetm.Tx, in, out []byte) ([]byte, error) {
	// The thread's output buffer is the only memory that a kernel has.
	const scratchAt = outLong + largestItem
	out = slices.Grow(out, scratchAt+scratchSize)[:scratchAt+scratchSize]
	var t txn
	t.tx, t.layout, t.now = tx, l, seconds(le.Uint32(in[inNow:]))
	t.scratch, t.buffer = (*scratch)(out[scratchAt:]), out[outLong:scratchAt]

	var op Op
	t.hash = le.Uint64(in[inHash:])
	op.Kind, op.Modifiers = Kind(in[inKind]), Modifier(le.Uint16(in[inModifiers:]))
	if keyLen := int(in[inKeyLen]); op.plainGet() {
		op.Key = in[inShort : inShort+keyLen]
	} else {
		t.cas = le.Uint64(in[inNextCAS:])
		t.room = space.Room{Addr: int(le.Uint64(in[inRoom:])), Size: int32(le.Uint32(in[inRoomSize:])), Generation: le.Uint32(in[inRoomGeneration:])}
		op.NewCAS, op.CAS = t.cas, le.Uint64(in[inCAS:])
		op.Delta, op.Initial = le.Uint64(in[inDelta:]), le.Uint64(in[inInitial:])
		op.TTL, op.VivifyTTL = TTL(le.Uint32(in[inExpiry:])), TTL(le.Uint32(in[inVivify:]))
		op.RecacheTTL, op.Flags = TTL(le.Uint32(in[inRecache:])), le.Uint32(in[inFlags:])
		op.Key = in[inLong : inLong+keyLen]
		op.Value = in[inLong+keyLen:][:le.Uint32(in[inValueLen:])]
	}
	if t.run(&op) != nil {
		return out[:0], hetm.ErrCapacity
	}
	n := putOutput(out, &op.Result, t.hash, &t.effect)
	return out[:n+copy(out[n:], op.Result.Value)], nil
}

func outputLen(status Status, changed bool) int {
	switch {
	case changed:
		return outLong
	case status == OK:
		return outHit
	}
	return outShort
}

// putOutput writes an output's header, and returns its length.
func putOutput(out []byte, r *Result, hash uint64, s *effect) int {
	out = out[:outLong]
	out[outStatus], out[outMarks], out[outUse], out[outChanged] = byte(r.Status), byte(r.Marks), byte(s.use), 0
	le.PutUint32(out[outEcho:], uint32(hash))
	le.PutUint64(out[outSlot:], uint64(s.slot))
	le.PutUint64(out[outCAS:], r.CAS)
	le.PutUint32(out[outFlags:], r.Flags)
	le.PutUint32(out[outSize:], r.Size)
	le.PutUint32(out[outTTL:], uint32(r.TTL))
	le.PutUint32(out[outOldTTL:], uint32(r.OldTTL))
	if s.changed {
		out[outChanged] = 1
		le.PutUint64(out[outNumber:], r.Number)
		le.PutUint64(out[outAddr:], uint64(s.addr))
		le.PutUint64(out[outMovedTo:], uint64(s.movedTo))
		le.PutUint64(out[outUnlinked:], s.unlinked)
		le.PutUint64(out[outDropped:], uint64(s.dropped))
		le.PutUint32(out[outGeneration:], s.generation)
		le.PutUint32(out[outPlaced:], uint32(s.placed))
		le.PutUint32(out[outExpiry:], uint32(s.expiry))
	}
	return outputLen(r.Status, s.changed)
}

// verifyOutput refuses what no kernel could have made of the input, so that a
// faulty device can neither answer for another key nor lead the host out of its tables.
func (l *layout) verifyOutput(in, out []byte) error {
	if len(out) < outShort {
		return fmt.Errorf("an output of %d bytes", len(out))
	}
	status, changed, slots := Status(out[outStatus]), out[outChanged] != 0, uint64(l.Partitions*l.partitionSlots())
	head := outputLen(status, changed)
	if status < OK || status > BadKey || use(out[outUse]) > vivified || len(out) < head ||
		le.Uint32(out[outEcho:]) != le.Uint32(in[inHash:]) || le.Uint64(out[outSlot:]) >= slots {
		return fmt.Errorf("an output that is malformed or another call's: %x", out[:outShort])
	}
	op := Op{Kind: Kind(in[inKind]), Modifiers: Modifier(le.Uint16(in[inModifiers:]))}
	value := 0
	if op.Kind == Get && status == OK && !op.has(OmitValue) && Mark(out[outMarks])&Unchanged == 0 {
		value = int(le.Uint32(out[outSize:]))
	}
	if len(out) != head+value || value > MaxInline {
		return fmt.Errorf("an output of %d bytes for a value of %d", len(out), value)
	}
	if !changed {
		return nil
	}
	addr, placed := le.Uint64(out[outAddr:]), le.Uint32(out[outPlaced:])
	if addr >= uint64(l.size()) || itemAddr(le.Uint64(out[outUnlinked:])) >= l.size() || le.Uint64(out[outMovedTo:]) > slots ||
		placed > 0 && (op.plainGet() || placed > le.Uint32(in[inRoomSize:]) || addr != le.Uint64(in[inRoom:])) {
		return fmt.Errorf("an output with changes outside the call's room or the region: %x", out[outHit:outLong])
	}
	return nil
}

// decodeResult runs on the device's core. It only copies the output of a call that
// changed nothing: the batch's own core has the lines that decoding writes.
func decodeResult(b *Batch, i int, out []byte) {
	if out[outChanged] == 0 {
		b.values.outputs = append(b.values.outputs, output{i, b.values.keep(out)})
		return
	}
	decodeOutput(b, i, b.values.keep(out))
	b.cache.anticipate(&b.states[i].effect)
}

// output is what a kernel returned for an operation.
type output struct {
	op    int
	bytes []byte
}

// decodeOutputs finishes what decodeResult has put off.
func (b *Batch) decodeOutputs() {
	for _, out := range b.values.outputs {
		decodeOutput(b, out.op, out.bytes)
		b.cache.recency.claim(&b.upcoming.hints, b.states[out.op].slot)
	}
	b.upcoming.hints.Flush()
	b.values.outputs = b.values.outputs[:0]
}

func decodeOutput(b *Batch, i int, out []byte) {
	r, e := &b.Ops[i].Result, &b.states[i].effect
	*r = Result{Status: Status(out[outStatus]), Marks: Mark(out[outMarks])}
	e.slot, e.use, e.changed = int(le.Uint64(out[outSlot:])), use(out[outUse]), out[outChanged] != 0
	if r.Status == OK {
		out := out[:outHit]
		r.CAS, r.Flags, r.Size = le.Uint64(out[outCAS:]), le.Uint32(out[outFlags:]), le.Uint32(out[outSize:])
		r.TTL, r.OldTTL = int32(le.Uint32(out[outTTL:])), int32(le.Uint32(out[outOldTTL:]))
	}
	if e.changed {
		r.Number, e.addr, e.movedTo = le.Uint64(out[outNumber:]), int(le.Uint64(out[outAddr:])), int(le.Uint64(out[outMovedTo:]))
		e.unlinked, e.dropped = le.Uint64(out[outUnlinked:]), space.Ref(le.Uint64(out[outDropped:]))
		e.generation, e.placed, e.expiry = le.Uint32(out[outGeneration:]), int32(le.Uint32(out[outPlaced:])), seconds(le.Uint32(out[outExpiry:]))
		e.linksPages = false
	}
	if value := out[outputLen(r.Status, e.changed):]; len(value) > 0 {
		r.Value = value
	}
}

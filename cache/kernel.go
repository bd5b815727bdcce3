package cache

import (
	"slices"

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

	inNextCAS  = 16 // u64: the CAS value for a change, which is Op.NewCAS under SetCAS
	inCAS      = 24 // u64
	inDelta    = 32 // u64
	inInitial  = 40 // u64
	inExpiry   = 48 // u32, like the next two a moment on the cache's clock
	inVivify   = 52
	inRecache  = 56
	inFlags    = 60 // u32
	inValueLen = 64 // u32
	inLong     = 68
)

// A kernel's output is a header and then the value. It stops at outShort
// unless the status is OK.
const (
	outStatus = 0 // u8
	outMarks  = 1 // u8
	outUse    = 2 // u8
	outMoved  = 3 // u8
	outSlot   = 4 // u32
	outShort  = 8

	outCAS     = 8  // u64
	outNumber  = 16 // u64
	outFlags   = 24 // u32
	outSize    = 28 // u32
	outTTL     = 32 // i32
	outOldTTL  = 36 // i32
	outMovedTo = 40 // u32
	outLong    = 44
)

// newKernel returns the one kernel that runs every operation. It knows the
// layout and nothing else of the host.
func newKernel(l layout) *hetm.Kernel {
	return &hetm.Kernel{Func: l.runKernel, Prefetch: l.prefetchKernel, Source: l.source(), Name: kernelName}
}

func encodeOp(dst []byte, b *Batch, i int) []byte {
	op, m := &b.Ops[i], b.txn.moment
	dst = le.AppendUint64(dst, b.states[i].hash)
	dst = le.AppendUint64(dst, uint64(m.now)|uint64(op.Kind)<<32|uint64(len(op.Key))<<40|uint64(op.Modifiers)<<48)
	if op.plainGet() {
		dst = append(dst, op.Key...)
	} else {
		b.cache.warmRecency(b.states[i].hash)
		next := op.NewCAS
		if !op.has(SetCAS) {
			next = b.cache.lastCAS.Add(1)
		}
		for _, word := range [...]uint64{next, op.CAS, op.Delta, op.Initial} {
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

func (l *layout) prefetchKernel(v hetm.View, in []byte, step int) bool {
	return l.warm(v, le.Uint64(in[inHash:]), step)
}

func (l *layout) runKernel(tx hetm.Tx, in, out []byte) ([]byte, error) {
	// The thread's output buffer is the only memory that a kernel has.
	const scratchAt = outLong + maxKernelValue
	out = slices.Grow(out, scratchAt+scratchSize)[:scratchAt+scratchSize]
	var t txn
	t.tx, t.layout, t.now = tx, l, seconds(le.Uint32(in[inNow:]))
	t.scratch, t.buffer = (*scratch)(out[scratchAt:]), out[outLong:scratchAt]

	var op Op
	op.Kind, op.Modifiers = Kind(in[inKind]), Modifier(le.Uint16(in[inModifiers:]))
	if keyLen := int(in[inKeyLen]); op.plainGet() {
		op.Key = in[inShort : inShort+keyLen]
	} else {
		t.cas = le.Uint64(in[inNextCAS:])
		op.NewCAS, op.CAS = t.cas, le.Uint64(in[inCAS:])
		op.Delta, op.Initial = le.Uint64(in[inDelta:]), le.Uint64(in[inInitial:])
		op.TTL, op.VivifyTTL = TTL(le.Uint32(in[inExpiry:])), TTL(le.Uint32(in[inVivify:]))
		op.RecacheTTL, op.Flags = TTL(le.Uint32(in[inRecache:])), le.Uint32(in[inFlags:])
		op.Key = in[inLong : inLong+keyLen]
		op.Value = in[inLong+keyLen:][:le.Uint32(in[inValueLen:])]
	}
	if t.run(&op, le.Uint64(in[inHash:])) != nil {
		return out[:0], hetm.ErrCapacity
	}

	r := &op.Result
	out[outStatus], out[outMarks], out[outUse], out[outMoved] = byte(r.Status), byte(r.Marks), byte(t.trace.use), 0
	le.PutUint32(out[outSlot:], t.trace.slot)
	if r.Status != OK {
		return out[:outShort], nil
	}
	if t.trace.moved {
		out[outMoved] = 1
	}
	le.PutUint64(out[outCAS:], r.CAS)
	le.PutUint64(out[outNumber:], r.Number)
	le.PutUint32(out[outFlags:], r.Flags)
	le.PutUint32(out[outSize:], r.Size)
	le.PutUint32(out[outTTL:], uint32(r.TTL))
	le.PutUint32(out[outOldTTL:], uint32(r.OldTTL))
	le.PutUint32(out[outMovedTo:], t.trace.movedTo)
	return out[:outLong+copy(out[outLong:], r.Value)], nil
}

func decodeResult(b *Batch, i int, out []byte) {
	r, tr := &b.Ops[i].Result, &b.states[i].trace
	*r = Result{Status: Status(out[outStatus]), Marks: Mark(out[outMarks])}
	*tr = trace{slot: le.Uint32(out[outSlot:]), use: use(out[outUse]), moved: out[outMoved] != 0}
	if r.Status != OK {
		return
	}
	r.CAS, r.Number = le.Uint64(out[outCAS:]), le.Uint64(out[outNumber:])
	r.Flags, r.Size = le.Uint32(out[outFlags:]), le.Uint32(out[outSize:])
	r.TTL, r.OldTTL = int32(le.Uint32(out[outTTL:])), int32(le.Uint32(out[outOldTTL:]))
	tr.movedTo = le.Uint32(out[outMovedTo:])
	if value := out[outLong:]; len(value) > 0 {
		if len(b.fromDevice)+len(value) > cap(b.fromDevice) {
			b.fromDevice = larger(b.fromDevice, len(value))[:0]
		}
		start := len(b.fromDevice)
		b.fromDevice = append(b.fromDevice, value...)
		r.Value = b.fromDevice[start:len(b.fromDevice):len(b.fromDevice)]
	}
	b.cache.recency.shield(tr)
}

package cache

import (
	"bytes"
	"cmp"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

const (
	defaultBuffer = 32 << 10
	// mostPinned bounds the large values that one Do returns in place.
	mostPinned = 1 << 20
)

// values is the memory of what a batch's gets return. It starts small and grows
// to Batch.Buffer. The CPU reads into txn.buffer, which is a part of own or of
// what Batch.Grow supplied.
type values struct {
	own        []byte
	fromDevice []byte
	outputs    []output // in fromDevice, and not yet decoded
	limit      int
	pinned     int // bytes of large values read since the last Do

	current  int    // the operation that last ran on the CPU
	before   []byte // txn.buffer before it did
	furthest int
}

// begin readies a new batch, and returns how much the device may return for it.
func (v *values) begin(b *Batch) (limit int) {
	v.limit, v.fromDevice = max(cmp.Or(b.Buffer, defaultBuffer), largestItem), v.fromDevice[:0]
	v.outputs = v.outputs[:0]
	return v.limit
}

// rewind takes back the memory of the values that the last Do returned.
func (v *values) rewind(b *Batch) {
	v.pinned = 0
	v.use(b, v.own)
}

func (v *values) use(b *Batch, buffer []byte) { b.txn.buffer, v.current, v.furthest = buffer, -1, -1 }

// forget lets go of what Batch.Grow supplied.
func (v *values) forget(b *Batch) { b.txn.buffer, b.txn.found.value, v.before = nil, nil, nil }

// mark is called before each run of operation i. If that is the one that ran
// last, it takes back what it read, and otherwise reports true.
func (v *values) mark(t *txn, i int) (first bool) {
	if i == v.current {
		t.buffer = v.before
		return false
	}
	v.current, v.before, v.furthest = i, t.buffer, max(v.furthest, i)
	return true
}

// enlarge finds a buffer for the operation that lacks one. It reports false if
// that takes handing back the operations before it.
func (v *values) enlarge(b *Batch, stopped int) bool {
	// A round can send the CPU back to an earlier operation. Values read beyond
	// it must then outlive the buffer.
	for later := stopped + 1; later <= v.furthest; later++ {
		b.Ops[later].Result.Value = bytes.Clone(b.Ops[later].Result.Value)
	}
	switch need := b.txn.lack.bytes; {
	case len(v.own) < v.limit && need > 0 && need <= v.limit:
		v.own = v.larger(v.own, need)
		v.use(b, v.own)
	case stopped > b.returned:
		return false
	case need <= len(v.own):
		v.rewind(b)
	case b.Grow != nil:
		v.use(b, b.Grow(need))
	default:
		v.use(b, make([]byte, need))
	}
	return true
}

// larger replaces a buffer that has no room for n more bytes. Values already
// read stay in the old one.
func (v *values) larger(buffer []byte, n int) []byte {
	return make([]byte, min(max(4*cap(buffer), 2*n, 2048), v.limit))
}

// keep copies what the device returned.
func (v *values) keep(value []byte) []byte {
	if len(v.fromDevice)+len(value) > cap(v.fromDevice) {
		v.fromDevice = v.larger(v.fromDevice, len(value))[:0]
	}
	start := len(v.fromDevice)
	v.fromDevice = append(v.fromDevice, value...)
	return v.fromDevice[start:len(v.fromDevice):len(v.fromDevice)]
}

// deliver ends the pin of a final operation: a get's goes to its caller, or is
// copied, to new memory or to the place that it has kept in the buffer.
func (b *Batch) deliver(op *Op, s *opState) {
	switch r := &op.Result; {
	case op.Kind != Get || r.Status != OK:
	case b.lends():
		r.Pages.hold, s.pin = s.pin.Lend(), space.Hold{}
	case b.InPlace:
		r.Value = make([]byte, s.pin.Len())
		copyOut(r.Value, s.pin, 0)
	default:
		copyOut(r.Value, s.pin, 0)
	}
	s.unpin()
}

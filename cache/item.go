package cache

import "encoding/binary"

// An item in an arena is:
//
//	cas u64 | expiry u32 | shape u32 | [flags u32] | [length u32] | key | value | padding
//
// The two optional words keep the usual header at 16 bytes.
const (
	itemAlign   = 4
	itemExpiry  = 8
	itemShape   = 12
	itemHeadMin = 16
	itemHeadMax = 24

	// Bits of shape, above the key's length.
	shapeStale       = 1 << 8
	shapeWon         = 1 << 9
	shapeHasFlags    = 1 << 10
	shapeHasLength   = 1 << 11
	shapeLengthShift = 12 // the value's length, unless shapeHasLength
	shapeMarks       = shapeStale | shapeWon
)

var le = binary.LittleEndian

// item is a decoded header.
type item struct {
	cas      uint64
	expiry   seconds
	flags    uint32
	marks    uint32 // shapeStale and shapeWon
	keyLen   int
	valueLen int
}

func (it *item) longValue() bool { return it.valueLen >= 1<<(32-shapeLengthShift) }

func (it *item) headLen() int {
	n := itemHeadMin
	if it.flags != 0 {
		n += 4
	}
	if it.longValue() {
		n += 4
	}
	return n
}

func (it *item) footprint() int {
	return (it.headLen() + it.keyLen + it.valueLen + itemAlign - 1) &^ (itemAlign - 1)
}

func (it *item) expired(now seconds) bool { return it.expiry != never && it.expiry <= now }

// decode reads a header from the start of b, and returns its length.
func (it *item) decode(b []byte) (headLen int) {
	shape := le.Uint32(b[itemShape:])
	// Field by field: a literal is built on the stack and stalls when copied.
	it.cas, it.expiry, it.flags = le.Uint64(b), seconds(le.Uint32(b[itemExpiry:])), 0
	it.marks, it.keyLen, it.valueLen = shape&shapeMarks, int(shape&0xff), int(shape>>shapeLengthShift)
	headLen = itemHeadMin
	if shape&shapeHasFlags != 0 {
		it.flags = le.Uint32(b[headLen:])
		headLen += 4
	}
	if shape&shapeHasLength != 0 {
		it.valueLen = int(le.Uint32(b[headLen:]))
		headLen += 4
	}
	return headLen
}

// encode appends the header to b.
func (it *item) encode(b []byte) []byte {
	shape := uint32(it.keyLen) | it.marks
	if it.flags != 0 {
		shape |= shapeHasFlags
	}
	if it.longValue() {
		shape |= shapeHasLength
	} else {
		shape |= uint32(it.valueLen) << shapeLengthShift
	}
	b = le.AppendUint64(le.AppendUint64(b, it.cas), uint64(it.expiry)|uint64(shape)<<32)
	if it.flags != 0 {
		b = le.AppendUint32(b, it.flags)
	}
	if it.longValue() {
		b = le.AppendUint32(b, uint32(it.valueLen))
	}
	return b
}

// publicMarks converts the stored marks.
func (it *item) publicMarks() (m Mark) {
	if it.marks&shapeStale != 0 {
		m |= Stale
	}
	if it.marks&shapeWon != 0 {
		m |= AlreadyWon
	}
	return m
}

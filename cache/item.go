package cache

import (
	"encoding/binary"

	"github.com/hetmcached/hetmcached/cache/internal/space"
)

// MaxInline is the longest value that is kept beside its key. A longer one is
// kept in [Pages].
const MaxInline = space.SmallestBlob

// An item in a segment is:
//
//	head u64 | [expiry u32] | [flags u32] | [high bits of CAS u32] | key | body | padding
//
// The optional words keep the usual header at 8 or 12 bytes. The body is the
// value, or for a paged item its window: ref u64 | front u32 | size u32.
const (
	itemAlign    = 4
	itemHeadMin  = 8
	itemHeadMax  = 20
	windowSize   = 16
	longestStart = itemHeadMax + MaxKeyLen
	largestItem  = (slotSizeMask + 1) * itemAlign

	// Bits of head, above the key's length.
	headStale     = 1 << 8
	headWon       = 1 << 9
	headPaged     = 1 << 10
	headTimed     = 1 << 11 // it has an expiry word, which may say never
	headHasFlags  = 1 << 12
	headWideCAS   = 1 << 13
	headBodyShift = 14
	headBodyMask  = 1<<12 - 1
	headCASShift  = 26
	headCASBits   = 64 - headCASShift

	headMarks = headStale | headWon
	headForm  = headPaged | headTimed
)

var le = binary.LittleEndian

// item is a decoded header.
type item struct {
	cas     uint64
	expiry  seconds
	flags   uint32
	bits    uint32 // of headMarks and headForm
	keyLen  int
	bodyLen int
}

func (it *item) paged() bool { return it.bits&headPaged != 0 }
func (it *item) timed() bool { return it.bits&headTimed != 0 || it.expiry != never }

func (it *item) headLen() int {
	n := itemHeadMin
	if it.timed() {
		n += 4
	}
	if it.flags != 0 {
		n += 4
	}
	if it.cas>>headCASBits != 0 {
		n += 4
	}
	return n
}

func (it *item) footprint() int { return aligned(it.headLen() + it.keyLen + it.bodyLen) }

func aligned(n int) int { return (n + itemAlign - 1) &^ (itemAlign - 1) }

func (it *item) expired(now seconds) bool { return it.expiry != never && it.expiry <= now }

// decode reads a header from the start of b, and returns its length.
func (it *item) decode(b []byte) (headLen int) {
	head := le.Uint64(b)
	// Field by field: a literal is built on the stack and stalls when copied.
	it.cas, it.expiry, it.flags = head>>headCASShift, never, 0
	it.bits, it.keyLen, it.bodyLen = uint32(head&(headMarks|headForm)), int(head&0xff), int(head>>headBodyShift&headBodyMask)
	headLen = itemHeadMin
	if head&headTimed != 0 {
		it.expiry = seconds(le.Uint32(b[headLen:]))
		headLen += 4
	}
	if head&headHasFlags != 0 {
		it.flags = le.Uint32(b[headLen:])
		headLen += 4
	}
	if head&headWideCAS != 0 {
		it.cas |= uint64(le.Uint32(b[headLen:])) << headCASBits
		headLen += 4
	}
	return headLen
}

// encode writes the header at the start of b, and returns its length.
func (it *item) encode(b []byte) (headLen int) {
	head := it.cas<<headCASShift | uint64(it.bodyLen)<<headBodyShift | uint64(it.bits) | uint64(it.keyLen)
	headLen = itemHeadMin
	if it.timed() {
		le.PutUint32(b[headLen:], uint32(it.expiry))
		head, headLen = head|headTimed, headLen+4
	}
	if it.flags != 0 {
		le.PutUint32(b[headLen:], it.flags)
		head, headLen = head|headHasFlags, headLen+4
	}
	if high := it.cas >> headCASBits; high != 0 {
		le.PutUint32(b[headLen:], uint32(high))
		head, headLen = head|headWideCAS, headLen+4
	}
	le.PutUint64(b, head)
	return headLen
}

func decodeWindow(b []byte) space.Window {
	return space.Window{Ref: space.Ref(le.Uint64(b)), Front: le.Uint32(b[8:]), Size: le.Uint32(b[12:])}
}

func appendWindow(b []byte, w space.Window) []byte {
	return le.AppendUint32(le.AppendUint32(le.AppendUint64(b, uint64(w.Ref)), w.Front), w.Size)
}

// publicMarks converts the stored marks.
func (it *item) publicMarks() Mark { return Mark(it.bits & headMarks / headStale) }

package cache

import (
	"math/bits"

	"github.com/hetmcached/hetmcached/hetm"
)

// The region is cut into partitions, so that writes to different ones share no
// line. Each has a header, an index and an arena, and all zeros is an empty one:
//
//	| ring and counters | index: sets of 8 slots | arena: a ring of items |
//
// A key's hash picks its partition and two sets there. Its item is in that
// partition's arena, unless that was full while another had room.
const (
	// Words of the header. Ring offsets count from the start of the arena.
	headerHead      = 0  // where the next item goes
	headerTail      = 8  // the oldest item
	headerEnd       = 16 // where the items stop if head has wrapped, or else 0
	headerLive      = 24 // bytes of this arena that slots point to
	headerItems     = 32 // slots in use in this index
	headerRingSize  = 40
	headerEvictions = 64
	headerReclaimed = 72
	headerSize      = 128

	ways       = 8
	slotSize   = 8
	setSize    = ways * slotSize // one line
	indexShare = 8               // the index takes one part in this many

	// A slot is 0, or a tag, the item's footprint and its address, the last two
	// in units of itemAlign. The footprint lets one read fetch a whole item.
	slotTagShift  = 48
	slotSizeShift = 38
	slotSizeLarge = 1<<10 - 1 // this much or more
	slotAddrMask  = 1<<slotSizeShift - 1

	// A hash gives the partition (top bits, the highest being the home side),
	// the tag (16 bits from hashTagShift), and the first set (low 32 bits).
	hashTagShift  = 32
	hashLaneShift = 52
	// A key's second set is (tag*tagMixer scaled to the sets) minus its first,
	// so a slot's other set is known without reading the item.
	tagMixer = 0x9e3779b1
	// A key goes to its first set while that has fewer residents than this, so
	// that in a sparse index a hit costs one line.
	firstSetLoad = 6

	maxPartitions = 64
)

// layout is the geometry of one cache. It never changes, so kernels may use it.
type layout struct {
	partitions     int
	partitionShift uint // of a hash; 64 with one partition
	partitionSize  int
	sets           int // in a partition
	arenaOffset    int
	arenaSize      int
	maxItems       int // in a partition; the rest of the slots keep placement easy
	maxValue       int
}

// newLayout picks as many partitions as can each hold several of the largest
// values, and two, one for each side, if they can each hold one.
func newLayout(memory int64, maxValue, granule int) layout {
	roomy := max(int64(maxValue)*8, 1<<20)
	n := min(max(memory/roomy, 1), maxPartitions)
	if n == 1 && memory/2/indexShare*(indexShare-1) >= int64(maxValue)+txOverhead {
		n = 2
	}
	log := bits.Len64(uint64(n)) - 1
	unit := max(granule, 4096)
	l := layout{partitions: 1 << log, partitionShift: uint(64 - log), maxValue: maxValue}
	l.partitionSize = int(memory>>log) / unit * unit
	l.arenaOffset = l.partitionSize / indexShare
	l.arenaSize = l.partitionSize - l.arenaOffset
	l.sets = (l.arenaOffset - headerSize) / setSize
	l.maxItems = l.sets * ways / 16 * 15
	return l
}

func (l *layout) partitionOf(hash uint64) int { return int(hash >> l.partitionShift) }
func (l *layout) header(partition int) int    { return partition * l.partitionSize }
func (l *layout) arena(partition int) int     { return l.header(partition) + l.arenaOffset }

// set names one line of a partition's index.
type set struct{ partition, index int }

func tagOf(hash uint64) uint64 { return hash >> hashTagShift & 0xffff }

func (l *layout) firstSet(hash uint64) set {
	return set{l.partitionOf(hash), int(uint64(uint32(hash)) * uint64(l.sets) >> 32)}
}

func (l *layout) otherSet(s set, tag uint64) set {
	index := int(uint64(uint32(tag)*tagMixer)*uint64(l.sets)>>32) - s.index
	if index < 0 {
		index += l.sets
	}
	return set{s.partition, index}
}

func (l *layout) setAddr(s set) int { return l.header(s.partition) + headerSize + s.index*setSize }

// slot names one way of one set.
type slot struct {
	addr   int
	number uint32 // counted over the whole cache; it indexes the recency table
}

func (l *layout) slot(s set, way int) slot {
	return slot{l.setAddr(s) + way*slotSize, uint32((s.partition*l.sets+s.index)*ways + way)}
}

func slotWord(tag uint64, addr, footprint int) uint64 {
	return tag<<slotTagShift | uint64(min(footprint/itemAlign, slotSizeLarge))<<slotSizeShift | uint64(addr/itemAlign)
}

func hasTag(word, tag uint64) bool { return word>>slotTagShift == tag && word != 0 }
func itemAddr(word uint64) int     { return int(word&slotAddrMask) * itemAlign }

// itemSpan is the item's footprint, or largeItem if it is at least that.
func itemSpan(word uint64) int { return int(word>>slotSizeShift&slotSizeLarge) * itemAlign }

const largeItem = slotSizeLarge * itemAlign

// warm is a step of prefetching for a key: its first set, then its item or its
// second set, then its item. Memory latency is most of an operation's cost.
func (l *layout) warm(v hetm.View, hash uint64, step int) (more bool) {
	s, tag := l.firstSet(hash), tagOf(hash)
	switch step {
	case 0:
	case 1:
		if warmItem(v, l.setAddr(s), tag) {
			return false
		}
		s = l.otherSet(s, tag)
	default:
		warmItem(v, l.setAddr(l.otherSet(s, tag)), tag)
		return false
	}
	v.Prefetch(l.setAddr(s))
	return true
}

func warmItem(v hetm.View, setAddr int, tag uint64) bool {
	const most = 8 * hetm.LineSize // the processor follows a longer read by itself
	for way := range ways {
		if word := v.Peek(setAddr + way*slotSize); hasTag(word, tag) {
			addr := itemAddr(word)
			for line, end := addr&^(hetm.LineSize-1), addr+min(itemSpan(word), most); line < end; line += hetm.LineSize {
				v.Prefetch(line)
			}
			return true
		}
	}
	return false
}

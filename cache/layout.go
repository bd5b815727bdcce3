package cache

import (
	"math/bits"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/hetm"
)

// The region is cut into partitions, and those into blocks. A partition's index
// grows up from its first block, and the rest hold items. All zeros is empty:
//
//	| header | index: rows of sets | free | segments and pages, in any order |
//
// The index is many small tables, called shards, so that one short transaction
// can resize one. A row has one set of each shard; a shard with n sets has them
// in the first n rows. The header is one word, a [shape].
const (
	headerSize = hetm.LineSize

	ways     = 8
	slotSize = 8
	setSize  = ways * slotSize // one line

	// A slot is 0, or a tag, the item's footprint less one and its address, the
	// last two in units of itemAlign. The footprint lets one read fetch a whole item.
	tagBits       = 18
	slotTagShift  = 64 - tagBits
	slotSizeShift = 36
	slotSizeMask  = 1<<(slotTagShift-slotSizeShift) - 1
	slotAddrMask  = 1<<slotSizeShift - 1

	// A hash gives the partition (top bits, the highest being the home side), the
	// tag, and the shard (low 32 bits). The tag alone picks a key's two sets in
	// its shard, so a slot can move without its item being read.
	hashTagShift  = 32
	hashLaneShift = 52
	tagMixer      = 0x9e3779b1
	// A key goes to its first set while that has fewer residents than this, so
	// that in a sparse index a hit costs one line.
	firstSetLoad = 6

	maxPartitions = 64
	// Each partition leaves a few blocks partly filled, so it should have many.
	partitionMemory = 8 << 20
	// stripeMemory is what a partition needs for each set of open segments.
	stripeMemory = 2 << 20
	blockShift   = 15
	shardSets    = 512 // at most
	// The host keeps some bytes for each slot, outside the memory limit. One slot
	// for this many bytes of memory keeps them near a twelfth of it.
	bytesPerSlot, bytesPerSlotLRU = 48, 72
)

// layout is the geometry of one cache. It never changes, so kernels may use it.
type layout struct {
	space.Geometry
	partitionShift uint // of a hash
	partitionSize  int
	shards         int // in a partition
	maxSets        int // in a shard
	maxValue       int
	// alwaysTimed gives every item room for an expiry, so that a touch works in
	// a full cache that may not evict.
	alwaysTimed bool
}

func newLayout(o *Options, workers int) layout {
	memory := int(o.Memory)
	log := bits.Len(uint(min(max(memory/partitionMemory, 2), maxPartitions))) - 1
	l := layout{partitionShift: uint(64 - log), maxValue: o.MaxValue, alwaysTimed: o.NoEvict}
	// A granule must not span two blocks, or a merge could undo a fill.
	l.Partitions, l.Shift = 1<<log, uint(min(max(blockShift, bits.Len(uint(o.Region.Granule))-1), blockShift+1))
	l.Stripes = min(max(memory>>log/stripeMemory, 1), workers)
	l.Limit = memory >> l.Shift
	l.Overdraft = l.Limit/256 + 2*l.Partitions
	l.Blocks = (l.Limit+l.Overdraft+2*(l.Stripes+1))>>log + 1
	l.partitionSize = l.Blocks << l.Shift

	sets := memory >> log / bytesPerSlot / ways
	if o.Eviction == LRU {
		sets = memory >> log / bytesPerSlotLRU / ways
	}
	l.shards = (sets+shardSets-1)/shardSets | 1 // odd, so that a shard's lines spread over a processor's cache
	l.maxSets = sets / l.shards
	return l
}

func (l *layout) size() int                   { return l.Partitions * l.partitionSize }
func (l *layout) partitionOf(hash uint64) int { return int(hash >> (l.partitionShift & 63)) }
func (l *layout) shardOf(hash uint64) int     { return int(uint64(uint32(hash)) * uint64(l.shards) >> 32) }
func (l *layout) partitionSlots() int         { return l.shards * l.maxSets * ways }

// header is a line further into each partition than into the one before, or all
// headers would compete for one set of the processor's caches.
func (l *layout) header(partition int) int { return partition * (l.partitionSize + headerSize) }

// indexBlocks is how many blocks hold a header and some rows.
func (l *layout) indexBlocks(rows int) int {
	return (l.Partitions*headerSize + rows*l.shards*setSize + l.BlockSize() - 1) >> l.Shift
}

func tagOf(hash uint64) uint64 { return hash >> hashTagShift & (1<<tagBits - 1) }

// shape is a partition's header: its generation, and the sets in each shard.
// Shards before the cursor have wide sets and the rest have narrow, so the index
// grows as the cursor moves up and shrinks as it moves down.
type shape uint64

const (
	shapeSetsMask        = 1<<10 - 1
	shapeWideShift       = 10
	shapeCursorShift     = 20
	shapeCursorMask      = 1<<20 - 1
	shapeGenerationShift = 40
)

func newShape(generation uint32, narrow, wide, cursor int) shape {
	return shape(generation)<<shapeGenerationShift | shape(cursor<<shapeCursorShift|wide<<shapeWideShift|narrow)
}

func (s shape) generation() uint32 { return uint32(s >> shapeGenerationShift) }
func (s shape) narrow() int        { return int(s & shapeSetsMask) }
func (s shape) wide() int          { return int(s >> shapeWideShift & shapeSetsMask) }
func (s shape) cursor() int        { return int(s >> shapeCursorShift & shapeCursorMask) }

func (s shape) sets(shard int) int {
	if shard < s.cursor() {
		return s.wide()
	}
	return s.narrow()
}

// shard is where one small table is, for as long as its partition keeps its shape.
type shard struct {
	first  int // the address of set 0
	stride int // from one set to the next
	sets   int
	bias   int // an address less this, in slots, is a slot's number in the whole cache
}

func (l *layout) shard(partition, number, sets int) shard {
	base := l.header(partition) + headerSize
	return shard{base + number*setSize, l.shards * setSize, sets, base - partition*l.partitionSlots()*slotSize}
}

func (s *shard) firstIndex(tag uint64) int { return int(tag * uint64(s.sets) >> tagBits) }
func (s *shard) secondIndex(tag uint64) int {
	return int(uint64(uint32(tag)*tagMixer) * uint64(s.sets) >> 32)
}

// otherIndex is a tag's set that is not the given one, unless its two are the same.
func (s *shard) otherIndex(tag uint64, index int) int {
	return s.firstIndex(tag) + s.secondIndex(tag) - index
}

func (s *shard) setAddr(index int) int { return s.first + index*s.stride }

// number indexes the host's tables by a slot's address.
func (s *shard) number(slot int) int { return int(uint(slot-s.bias) / slotSize) }

func slotWord(tag uint64, addr, footprint int) uint64 {
	return tag<<slotTagShift | uint64(footprint/itemAlign-1)<<slotSizeShift | uint64(addr/itemAlign)
}

// taggedWays returns a bit for each way whose tag matches, empty ones included
// if the tag is 0. It has no branch to mispredict.
func taggedWays(line *[setSize]byte, tag uint64) uint {
	// A borrow and a carry make it four instructions for each way.
	match := func(later uint64, way int) uint64 {
		_, equal := bits.Sub64(wayOf(line, way)^tag<<slotTagShift, 1<<slotTagShift, 0)
		later, _ = bits.Add64(later, later, equal)
		return later
	}
	return uint(match(match(match(match(match(match(match(match(0, 7), 6), 5), 4), 3), 2), 1), 0))
}

func itemAddr(word uint64) int { return int(word&slotAddrMask) * itemAlign }
func itemSpan(word uint64) int { return int(word>>slotSizeShift&slotSizeMask+1) * itemAlign }

// peekShard is a key's shard as a view shows it, which is good only for hints.
func (l *layout) peekShard(v hetm.View, hash uint64) shard {
	p, number := l.partitionOf(hash), l.shardOf(hash)
	return l.shard(p, number, min(shape(v.Peek(l.header(p))).sets(number), l.maxSets))
}

// warm is a step of prefetching for a key, as a prefetcher takes them.
func (l *layout) warm(v hetm.View, hash uint64, step int) (more bool) {
	s, tag := l.peekShard(v, hash), tagOf(hash)
	switch first := s.setAddr(s.firstIndex(tag)); {
	case step == 0:
		v.Prefetch(first)
		return true
	case step == 1 && warmTagged(v, first, tag):
	case step == 1:
		v.Prefetch(s.setAddr(s.secondIndex(tag)))
		return true
	default:
		warmTagged(v, s.setAddr(s.secondIndex(tag)), tag)
	}
	return false
}

// mostWarmed is how much of an item is prefetched. The processor follows a longer read by itself.
const mostWarmed = 8 * hetm.LineSize

func warmTagged(v hetm.View, setAddr int, tag uint64) bool {
	line := v.PeekLine(setAddr)
	tagged := taggedWays(&line, tag)
	if tagged == 0 {
		return false
	}
	word := wayOf(&line, bits.TrailingZeros(tagged)%ways)
	addr := itemAddr(word)
	last := addr + min(itemSpan(word), mostWarmed) - 1
	for v.Prefetch(last); ; {
		if v.Prefetch(addr); addr+hetm.LineSize >= last {
			return true
		}
		addr += hetm.LineSize
	}
}

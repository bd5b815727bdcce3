package plan

import (
	"math"
	"math/bits"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	mib = 1 << 20
	// mostMiB is the largest region, less what a cache maps beyond its limit.
	mostMiB = 254 << 10
)

// What the cache does not tell. The tests hold these against a real one.
const (
	itemHeader, expiryBytes  = 8, 4
	itemAlign                = 4
	pagedBody                = 16 // what stands in an item for a value in pages
	leastBlock, pagesInBlock = 32 << 10, 64
	// A value is not split to fill a block's last one, two or three pages. Each
	// value has a chance in pagesInBlock of leaving each of those.
	gapPages = (1.0 + 2 + 3) / pagesInBlock

	ways, slotBytes = 8, 8
	setBytes        = ways * slotBytes
	shardSets       = 512
	bytesPerSlot    = 48 // of memory, in the largest index
	fullLoad        = 0.9

	// A large value ages small items as if it had at most lightWeight bytes, while
	// they have no more than shelterShare of the memory.
	lightWeight, shelterShare = 16 << 10, 1.0 / 5

	// deadShare is the part of a segment that must be dead before a cache that
	// has not yet evicted compacts it, and fullDeadShare the same for one that has.
	deadShare, fullDeadShare = 1.0 / 16, 1.0 / 4
)

func partitions(memoryMiB int) int {
	return 1 << (bits.Len(uint(min(max(memoryMiB/8, 2), 64))) - 1)
}

func (o Options) blockBytes() int { return max(leastBlock, o.Granule) }

// placement returns the geometry of a cache with the given -m.
func (o Options) placement(memoryMiB int) model.Placement {
	parts, memory := partitions(memoryMiB), memoryMiB*mib
	sets := memory / parts / bytesPerSlot / ways
	shardsInPartition := (sets+shardSets-1)/shardSets | 1
	shards, mostSets := float64(parts*shardsInPartition), float64(sets/shardsInPartition)

	// A shard has room for its share of the keys and for chance. Where that is
	// cheap, at up to a 128th of the memory, the index is sparser.
	index := func(items float64) (least, most float64) {
		n := items / shards
		afford := (n*slotBytes + float64(memory)/128/shards) / setBytes
		least = max((n+4.5*math.Sqrt(n))/ways/0.98, min(n/ways/0.6, 0.8*afford), 4)
		most = max(1.06*least+2, min(n/ways/0.3, afford))
		return shards * min(math.Ceil(least), mostSets), shards * min(math.Floor(most), mostSets)
	}
	return model.Placement{
		Partitions: parts, Bytes: float64(memory), BlockBytes: float64(o.blockBytes()),
		MostItems: fullLoad * shards * mostSets * ways, Index: index, SetBytes: setBytes,
		OpenBlocks: float64(parts * o.replicas()), // the device fills blocks of its own
		Shelter:    shelterShare * float64(memory),
	}
}

// itemBytes returns what an item whose client flags are zero takes in a segment,
// and what its value takes in pages.
func (o Options) itemBytes(keyLen, valueLen int) (inSegment, inPages int) {
	roundUp := func(n, unit int) int { return (n + unit - 1) / unit * unit }
	header := itemHeader
	if o.Workload.TTL.Max() > 0 {
		header += expiryBytes
	}
	if valueLen > cache.MaxInline {
		return roundUp(header+keyLen+pagedBody, itemAlign), roundUp(valueLen, o.blockBytes()/pagesInBlock)
	}
	return roundUp(header+keyLen+valueLen, itemAlign), 0
}

func fixedSizes(w workload.Spec) bool {
	return w.KeySize.Min() == w.KeySize.Max() && w.ValueSize.Min() == w.ValueSize.Max()
}

// footprint is what the workload's items take.
type footprint struct {
	model.Footprint
	// item is the mean without the ends of blocks, and inSegment the part of that
	// which is not in pages.
	item, inSegment float64
	// padding is the dead share of a segment that the device filled, with whole lines for each item.
	padding float64
}

// footprint takes the sizes' means as they are, since a sample could miss a rare,
// large value. Only the header, the padding and the variance are sampled.
func (o Options) footprint() footprint {
	const samples = 1 << 16
	w := o.Workload
	var overhead, sum, squares, segment, segmentSquares, lines, gaps, small, smallBytes, weight float64
	for i := range uint64(samples) {
		// Multiples of two odd constants spread evenly over the 64 bits that Pick reads.
		key, value := w.KeySize.Pick(i*0xc13fa9a902a6328f), w.ValueSize.Pick(i*0x9e3779b97f4a7c15)
		inSegment, inPages := o.itemBytes(key, value)
		s, n := float64(inSegment), float64(inSegment+inPages)
		overhead, sum, squares = overhead+n-float64(key+value), sum+n, squares+n*n
		segment, segmentSquares, lines = segment+s, segmentSquares+s*s, lines+math.Ceil(s/hetm.LineSize)
		if weight += s + float64(min(inPages, lightWeight)); inPages == 0 {
			small, smallBytes = small+1, smallBytes+s
		}
		if inPages > 0 && (o.blockBytes()%inPages != 0 || !fixedSizes(w)) {
			gaps += gapPages * float64(o.blockBytes()/pagesInBlock)
		}
	}
	f := footprint{item: w.KeySize.Mean() + w.ValueSize.Mean() + overhead/samples, inSegment: segment / samples, padding: 1 - segment/lines/hetm.LineSize}
	// A block ends with half of the item that did not fit, which is likelier a large one.
	block := float64(o.blockBytes())
	unused := segmentSquares / segment / 2
	if fixedSizes(w) {
		unused = math.Mod(block, f.inSegment)
	} else {
		f.Variance = max(0, squares/samples-sum*sum/samples/samples)
	}
	f.Mean = f.item + f.inSegment*unused/(block-unused) + gaps/samples
	if small < samples {
		f.SmallShare, f.SmallBytes, f.Weight = small/samples, smallBytes/samples*block/(block-unused), weight/samples
	}
	return f
}

// withDead returns the footprint when a share of the segments' bytes is dead.
func (f footprint) withDead(share float64) model.Footprint {
	f.Mean, f.SmallBytes = f.Mean+f.inSegment*share/(1-share), f.SmallBytes/(1-share)
	return f.Footprint
}

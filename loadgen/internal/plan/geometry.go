package plan

import (
	"fmt"
	"math/bits"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	mib = 1 << 20
	// mostMiB is the largest region.
	mostMiB = 256<<10 - 1
	// probeMiB is the largest cache that is made to be asked. The machine that
	// plans may be smaller than the one planned for, and from here on the
	// geometry only scales.
	probeMiB = 1024
)

// What the cache does not tell. The tests hold each against a real one.
const (
	itemHeader     = 16
	longValue      = 1 << 20 // from this size on, the header has a word more
	itemAlign      = 4
	ways           = 8
	firstSetLoad   = 6
	indexLimit     = 15.0 / 16
	spillShare     = 1.0 / 32
	deadShare      = 1.0 / 16 // of an arena, below which the cleaner evicts rather than compacts
	cleanItems     = 128
	mostCleanBytes = 64 << 10
)

func partitions(memoryMiB, maxValueMiB int) int {
	n := min(memoryMiB/(8*maxValueMiB), 64)
	switch {
	case n >= 2:
		return 1 << (bits.Len(uint(n)) - 1)
	case 7*memoryMiB > 16*maxValueMiB: // each half's arena holds the largest value
		return 2
	}
	return 1
}

// placement returns the geometry of a cache with the given -m.
func (o Options) placement(memoryMiB int) (model.Placement, error) {
	probe := min(memoryMiB, probeMiB)
	c, err := cache.New(cache.Options{
		Memory: int64(probe) * mib, MaxValue: min(o.maxValueMiB(), probe/2) * mib, Region: hetm.Options{Granule: o.Granule},
	})
	if err != nil {
		return model.Placement{}, fmt.Errorf("cannot lay out a cache of %d MiB: %w", probe, err)
	}
	stats := c.Stats()
	parts := partitions(memoryMiB, o.maxValueMiB())
	scale := float64(memoryMiB) / float64(probe) / float64(parts)
	slots, arena := scale*float64(stats.IndexSlots), scale*float64(stats.ArenaBytes)
	return model.Placement{
		Partitions: parts, Sets: slots / ways, Ways: ways, FirstSetLoad: firstSetLoad, MaxItems: slots * indexLimit,
		Arena: arena, SpillShare: spillShare, CleanItems: cleanItems, CleanBytes: min(arena/128, mostCleanBytes),
	}, c.Close()
}

// itemBytes is the footprint of an item whose client flags are zero.
func itemBytes(keyLen, valueLen int) int {
	n := itemHeader + keyLen + valueLen
	if valueLen >= longValue {
		n += 4
	}
	return (n + itemAlign - 1) / itemAlign * itemAlign
}

func fixedSizes(w workload.Spec) bool {
	return w.KeySize.Min() == w.KeySize.Max() && w.ValueSize.Min() == w.ValueSize.Max()
}

// footprint takes the sizes' means as they are, since a sample could miss a rare,
// large value. Only the header, the padding and the variance are sampled.
func footprint(w workload.Spec) model.Footprint {
	const samples = 1 << 16
	var overhead, sum, squares float64
	for i := range uint64(samples) {
		// Multiples of two odd constants spread evenly over the 64 bits that Pick reads.
		key, value := w.KeySize.Pick(i*0xc13fa9a902a6328f), w.ValueSize.Pick(i*0x9e3779b97f4a7c15)
		n := float64(itemBytes(key, value))
		overhead, sum, squares = overhead+n-float64(key+value), sum+n, squares+n*n
	}
	f := model.Footprint{Mean: w.KeySize.Mean() + w.ValueSize.Mean() + overhead/samples}
	if !fixedSizes(w) {
		f.Variance = max(0, squares/samples-sum*sum/samples/samples)
	}
	return f
}

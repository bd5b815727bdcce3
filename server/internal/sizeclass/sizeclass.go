// Package sizeclass sorts items into the slab classes that a memcached with
// default flags would keep them in. The cache has no such classes, but tools list
// keys one class at a time, and get only so many from each.
package sizeclass

import (
	"iter"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/cache"
)

const (
	// Last is the highest class that holds items. It takes all that are too large for the others.
	Last = 39
	// MaxID is the highest class that a command may name.
	MaxID = 63

	// What memcached adds to a key and a value.
	overhead, flagBytes = 59, 4
)

// chunks[i] is the largest item of class i+1.
var chunks = func() (sizes [Last]int) {
	size := 96
	for i := range sizes {
		sizes[i] = size
		size = (size*5/4 + 7) &^ 7
	}
	sizes[Last-1] = 512 << 10
	return sizes
}()

// Chunk is the size at which a class ends.
func Chunk(class int) int { return chunks[class-1] }

// Of returns an item's class, from 1 to Last.
func Of(keyLen, valueLen int, flags uint32) int {
	size := overhead + keyLen + valueLen
	if flags != 0 {
		size += flagBytes
	}
	i, _ := slices.BinarySearch(chunks[:Last-1], size)
	return i + 1
}

// OfItem is Of for an item that the cache has described.
func OfItem(item *cache.Item) int { return Of(len(item.Key), item.Size, item.Flags) }

// Holding is what a cache has in one class.
type Holding struct {
	Items, Bytes uint64
	Age          time.Duration // the longest that one has been idle
}

// Census is indexed by class.
type Census [Last + 1]Holding

// Count looks at no more than most items, which must come in an order that has
// nothing to do with their size. If there are more, it scales what it saw to total.
func Count(items iter.Seq[cache.Item], total, most uint64) *Census {
	census, seen := new(Census), uint64(0)
	for item := range items {
		if seen == most {
			census.scale(seen, max(total, seen))
			break
		}
		h := &census[OfItem(&item)]
		h.Items, h.Bytes, h.Age = h.Items+1, h.Bytes+uint64(item.Footprint), max(h.Age, item.Idle)
		seen++
	}
	return census
}

// scale carries each class's remainder into the next, so that the items add up to total.
func (c *Census) scale(seen, total uint64) {
	var carried uint64
	for class := range c {
		h := &c[class]
		carried += h.Items * total
		h.Items, carried = carried/seen, carried%seen
		h.Bytes = uint64(float64(h.Bytes) * float64(total) / float64(seen))
	}
}

// Package space is the host's account of the cache's memory: which bytes of the
// region hold what, and which should go first. None of it is in the region,
// where a free list or a counter would make every two writes conflict.
//
// A [Heap] cuts the region into blocks. A block is free, part of an index, a
// segment of small items, or pages of large values. A [Writer] hands out [Room]
// in segments. A [Hold] keeps a large value's pages still.
//
// The one way to get hurt: the heap knows nothing of transactions. Tell it of
// a change only once the transaction that made it is final.
package space

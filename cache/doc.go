// Package cache is a memcached-style cache that lives in a heterogeneous
// transactional memory. Every operation is a linearizable transaction, on the
// CPU or on a device.
//
// A [Cache] has Get, Set and Delete for simple uses. A [Batch] of [Op] values
// offers every operation, much faster per key. [Cache.Update] runs several
// operations as one atomic [Tx].
//
// The one way to get hurt: a value read through a Batch lives in the batch's
// buffer, and the next Do or Reset overwrites it.
package cache

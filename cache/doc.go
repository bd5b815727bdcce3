// Package cache is an in-process cache of byte values, with memcached's
// operations and a fixed amount of memory outside the Go heap.
//
//	c, err := cache.New(cache.Options{Memory: 256 << 20})
//	…
//	defer c.Close()
//	err = c.SetFor("user:7", profile, 10*time.Minute)
//	profile, found := c.Get("user:7")
//
// [Cache.GetOrLoad] fills a missing key once, however many callers ask, and
// [Cache.Stats] counts hits and misses. A [Batch] of [Op] values offers every
// operation, much faster per key. [Cache.Update] runs several operations as one
// atomic [Tx]. [Pages] move large values with no copy.
//
// There are two ways to get hurt. A [TTL] is not a time.Duration: make one with
// [For]. And a value read through a Batch lives in the batch's buffer, where the
// next Do or Reset overwrites it.
//
// The cache lives in a heterogeneous transactional memory: every operation is a
// linearizable transaction, on the CPU or, if [Options] gives one, on a device.
package cache

package cache

import (
	"bytes"
	"errors"
	"fmt"
	"time"
)

// Errors of the calls that take one key. Test for them with errors.Is.
var (
	ErrBadKey   = errors.New("cache: bad key")
	ErrTooLarge = errors.New("cache: value too large")
	// ErrNoMemory reports that a cache with Options.NoEvict is full, or that held Pages fill it.
	ErrNoMemory = errors.New("cache: out of memory, and nothing can be evicted")
)

// one runs a single operation. The result's value is the caller's to keep.
func (c *Cache) one(op Op) Result {
	b := c.batches.Get().(*Batch)
	defer c.recycle(b)
	b.Ops, b.InPlace = append(b.Ops, op), true
	r := c.Do(b)[0].Result
	if len(r.Value) <= MaxInline {
		r.Value = bytes.Clone(r.Value)
	}
	return r
}

func (c *Cache) recycle(b *Batch) {
	ops := b.Ops
	b.Reset()
	clear(ops)
	c.batches.Put(b)
}

// Get returns a copy of the key's value.
func (c *Cache) Get(key string) (value []byte, found bool) {
	r := c.one(Op{Kind: Get, Key: []byte(key)})
	return r.Value, r.Status == OK
}

// SetFor stores a value for a lifetime, or with 0 until it is evicted. See [For].
func (c *Cache) SetFor(key string, value []byte, lifetime time.Duration) error {
	return c.Set(key, value, For(lifetime))
}

// Set is SetFor with a lifetime as memcached counts it.
func (c *Cache) Set(key string, value []byte, ttl TTL) error {
	return c.errorOf(c.one(Op{Kind: Set, Key: []byte(key), Value: value, TTL: ttl}).Status, key, value)
}

func (c *Cache) errorOf(s Status, key string, value []byte) error {
	switch s {
	case BadKey:
		return fmt.Errorf("%w of %d bytes: use 1 to %d", ErrBadKey, len(key), MaxKeyLen)
	case TooLarge:
		return fmt.Errorf("%w at %d bytes: use at most %d, or raise Options.MaxValue", ErrTooLarge, len(value), c.MaxValue())
	case NoMemory:
		return ErrNoMemory
	case Closed:
		return ErrClosed
	}
	return nil
}

// Delete removes a key, and reports whether it was there.
func (c *Cache) Delete(key string) bool {
	c.loads.outdate(key, false)
	return c.one(Op{Kind: Delete, Key: []byte(key)}).Status == OK
}

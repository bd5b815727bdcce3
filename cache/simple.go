package cache

import (
	"bytes"
	"errors"
	"fmt"
)

// ErrNoMemory reports that a cache with Options.NoEvict is full.
var ErrNoMemory = errors.New("cache: out of memory, and eviction is off")

// one runs a single operation, and also returns the slot that it used. The
// result's value is the caller's to keep.
func (c *Cache) one(op Op) (r Result, slot uint32) {
	b := c.batches.Get().(*Batch)
	b.Ops = append(b.Ops, op)
	r = c.Do(b)[0].Result
	r.Value, slot = bytes.Clone(r.Value), b.states[0].trace.slot
	clear(b.Ops)
	b.Reset()
	c.batches.Put(b)
	return r, slot
}

// Get returns a copy of the key's value.
func (c *Cache) Get(key string) (value []byte, found bool) {
	r, _ := c.one(Op{Kind: Get, Key: []byte(key)})
	return r.Value, r.Status == OK
}

// Set stores a value.
func (c *Cache) Set(key string, value []byte, ttl TTL) error {
	switch r, _ := c.one(Op{Kind: Set, Key: []byte(key), Value: value, TTL: ttl}); r.Status {
	case BadKey:
		return fmt.Errorf("cache: key of %d bytes: use 1 to %d", len(key), MaxKeyLen)
	case TooLarge:
		return fmt.Errorf("cache: value of %d bytes: use at most %d, or raise Options.MaxValue", len(value), c.MaxValue())
	case NoMemory:
		return ErrNoMemory
	}
	return nil
}

// Delete removes a key, and reports whether it was there.
func (c *Cache) Delete(key string) bool {
	r, _ := c.one(Op{Kind: Delete, Key: []byte(key)})
	return r.Status == OK
}

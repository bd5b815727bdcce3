package cache

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// loads is the keys that GetOrLoad is loading now.
type loads struct {
	count atomic.Int64 // so that a Delete need not take the lock to find none
	mu    sync.Mutex
	byKey map[string]*load
}

type load struct {
	done chan struct{}
	// Set before done closes.
	value []byte
	err   error

	mu       sync.Mutex // held while the value is stored
	outdated bool
}

// errLoadAbandoned makes a waiting caller try the load itself.
var errLoadAbandoned = errors.New("cache: the load was abandoned")

// GetOrLoad returns a copy of the key's value. If there is none it calls fn, and
// stores the result for the lifetime, as [Cache.SetFor] does. Callers that ask
// meanwhile wait for that one call, and share its value or error; if its own
// caller's context ends or it panics, one of them calls its fn instead.
//
// An error of fn is not stored. A value that cannot be stored is returned with
// the reason. One is not stored either if the key was stored, or removed by
// [Cache.Delete] or [Cache.Flush], while fn ran: it may be out of date.
func (c *Cache) GetOrLoad(ctx context.Context, key string, lifetime time.Duration, fn func(context.Context) ([]byte, error)) ([]byte, error) {
	for {
		if r := c.one(Op{Kind: Get, Key: []byte(key)}); r.Status != NotFound {
			return r.Value, c.errorOf(r.Status, key, nil)
		}
		l, first := c.loads.join(key)
		if first {
			c.lead(ctx, l, key, lifetime, fn)
		}
		select {
		case <-l.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if !errors.Is(l.err, errLoadAbandoned) {
			return bytes.Clone(l.value), l.err
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
}

func (c *Cache) lead(ctx context.Context, l *load, key string, lifetime time.Duration, fn func(context.Context) ([]byte, error)) {
	defer c.loads.finish(key, l)
	// Another load may have ended between this caller's miss and its join.
	if r := c.one(Op{Kind: Get, Key: []byte(key), Modifiers: NoBump}); r.Status == OK {
		l.value, l.err = r.Value, nil
		return
	}
	value, err := fn(ctx)
	if err != nil {
		if ctx.Err() == nil {
			l.err = err
		}
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.value, l.err = value, nil; !l.outdated {
		l.err = c.errorOf(c.one(Op{Kind: Add, Key: []byte(key), Value: value, TTL: For(lifetime)}).Status, key, value)
	}
}

func (s *loads) join(key string) (l *load, first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l = s.byKey[key]; l != nil {
		return l, false
	}
	if s.byKey == nil {
		s.byKey = map[string]*load{}
	}
	l = &load{done: make(chan struct{}), err: errLoadAbandoned}
	s.byKey[key] = l
	s.count.Add(1)
	return l, true
}

func (s *loads) finish(key string, l *load) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byKey[key] == l {
		delete(s.byKey, key)
	}
	s.count.Add(-1)
	close(l.done)
}

// outdate keeps a key's load, or all loads, from being stored, or joined by later callers.
func (s *loads) outdate(key string, all bool) {
	if s.count.Load() == 0 {
		return
	}
	var found []*load
	s.mu.Lock()
	if all {
		found, s.byKey = slices.Collect(maps.Values(s.byKey)), nil
	} else if l := s.byKey[key]; l != nil {
		found = append(found, l)
		delete(s.byKey, key)
	}
	s.mu.Unlock()
	for _, l := range found {
		l.mu.Lock()
		l.outdated = true
		l.mu.Unlock()
	}
}

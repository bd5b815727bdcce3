package cache

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"
)

// keeper is the cache's one goroutine. It removes expired items that no one
// asks for, and follows SetLimit.
type keeper struct {
	cleaner cleaner
	wake    chan struct{}
	quit    chan struct{}
	running sync.WaitGroup
	scaled  int64 // the limit that the heap's policy knows; guarded by cleaner.mu
}

func (k *keeper) start(c *Cache) {
	k.wake, k.quit, k.scaled = make(chan struct{}, 1), make(chan struct{}), c.memory
	k.cleaner.init(c)
	k.running.Go(func() {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for {
			select {
			case <-k.quit:
				return
			case <-ticker.C:
			case <-k.wake:
			}
			c.tick()
		}
	})
}

func (k *keeper) stop() {
	close(k.quit)
	k.running.Wait()
}

// tick does all the work that is due, in steps between which others get their turn.
func (c *Cache) tick() {
	for c.keep() {
		runtime.Gosched()
	}
}

func (c *Cache) keep() (more bool) {
	if !c.enter(0) {
		return false
	}
	defer c.leave(0)
	now, k := c.begin(false).now, &c.keeper.cleaner
	k.mu.Lock()
	defer k.mu.Unlock()
	k.txn.now = now
	c.makeWayForLarge()
	return k.sweepDue(anywhere) || !c.restoring.Load() && (c.followLimit() || k.trimIndexes())
}

// followLimit lowers the heap's limit only as it frees blocks, so that no request
// finds all that work left to it.
func (c *Cache) followLimit() (more bool) {
	k, heap, limit := &c.keeper, c.heap, c.limit.Load()
	if k.scaled != limit {
		heap.Rescale(int(limit))
		k.scaled = limit
	}
	goal, current := int(limit>>c.layout.Shift), heap.CurrentLimit()
	switch {
	case heap.Retire():
		return true
	case current > goal && c.noEvict:
		heap.SetLimit(goal)
		return true
	case current > goal && heap.Available() > 0:
		heap.SetLimit(max(goal, current-heap.Available()))
		return true
	case current > goal, limit < c.memory && heap.Available() < 0:
		for e := newEffort(0); !more && e.misses < 2*orderlyMisses; e.misses++ {
			more = k.cleaner.step(anywhere, &e)
		}
	}
	return more
}

// Errors of SetLimit.
var (
	ErrLimitTooSmall = errors.New("cache: memory limit too small")
	ErrLimitTooLarge = errors.New("cache: memory limit too large")
)

// SetLimit changes how much memory the cache uses, up to Options.Memory. A lower
// limit is reached in the background, by evicting, and the memory goes back to
// the system. With Options.NoEvict it is reached as items are removed.
//
// The limit must hold two of the largest values, and a 64th of Options.Memory.
func (c *Cache) SetLimit(bytes int64) error {
	switch least := max(leastMemory, 2*int64(c.layout.maxValue), c.memory/64); {
	case bytes < least:
		return fmt.Errorf("%w: %d bytes: use at least %d", ErrLimitTooSmall, bytes, least)
	case bytes > c.memory:
		return fmt.Errorf("%w: %d bytes: use at most the %d that the cache started with", ErrLimitTooLarge, bytes, c.memory)
	case !c.enter(0):
		return ErrClosed
	}
	defer c.leave(0)
	k := &c.keeper
	k.cleaner.mu.Lock()
	defer k.cleaner.mu.Unlock()
	c.limit.Store(bytes)
	if blocks := int(bytes >> c.layout.Shift); blocks > c.heap.CurrentLimit() {
		c.heap.SetLimit(blocks)
	}
	select {
	case k.wake <- struct{}{}:
	default:
	}
	return nil
}

// Limit returns the memory that the cache may use: Options.Memory, or what SetLimit set.
func (c *Cache) Limit() int64 { return c.limit.Load() }

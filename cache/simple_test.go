package cache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestDurations(t *testing.T) {
	const day = 24 * time.Hour
	onBothSides(t, func(t *testing.T, do func(Op) Result, _ *testClock) {
		for lifetime, want := range map[time.Duration]int32{
			0: -1, time.Nanosecond: 1, time.Second: 1, 1001 * time.Millisecond: 2, time.Minute: 60,
			30 * day: 30 * 86400, 30*day + 1: 30*86400 + 1, 400 * day: 400 * 86400, math.MaxInt64: math.MaxInt32,
		} {
			do(Op{Kind: Set, TTL: For(lifetime)})
			expect(t, fmt.Sprint("seconds left of ", lifetime), do(Op{}).TTL, want)
		}
		do(Op{Kind: Set, TTL: For(-time.Nanosecond)})
		expect(t, "a lifetime that has ended", do(Op{}).Status, NotFound)
	})
}

func TestErrorsAndNames(t *testing.T) {
	c := open(t, Options{Memory: 2 << 20, MaxValue: 10})
	_, loaded := c.GetOrLoad(t.Context(), "", 0, nil)
	expect(t, "a bad key", errors.Is(c.SetFor(strings.Repeat("k", 251), nil, 0), ErrBadKey) && errors.Is(loaded, ErrBadKey), true)
	expect(t, "a large value", errors.Is(c.SetFor("k", make([]byte, 11), 0), ErrTooLarge), true)
	expect(t, "names", fmt.Sprint(Get, Decr, Kind(9), OK, Closed, Status(0), CompareCAS|Supersede, Modifier(0), Stale|Unchanged|128),
		"Get Decr Kind(9) OK Closed Status(0) CompareCAS|Supersede Modifier(0x0) Stale|Unchanged|Mark(0x80)")
}

func TestHitsAndMisses(t *testing.T) {
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		fill(c, "k", 0, 100, 10, 0)
		read(c, "k", 30, 150)
		held(c, "k", 0, 200)
		_, _ = transact(c, nil, Op{Key: key("k", 0)}, Op{Key: key("k", 200)}, Op{Key: key("k", 201), Modifiers: Vivify})
		s := c.Stats()
		expect(t, "hits and misses", [2]uint64{s.Hits, s.Misses}, [2]uint64{71, 52})
	})
}

// slowLoad starts a load of "k", and returns once its function is running. That ends as end does.
func slowLoad(ctx context.Context, c *Cache, end func() ([]byte, error)) (result func() ([]byte, error)) {
	started, done := make(chan struct{}), make(chan struct{})
	var value []byte
	var err error
	go func() {
		defer close(done)
		defer func() { _ = recover() }()
		value, err = c.GetOrLoad(ctx, "k", time.Minute, func(context.Context) ([]byte, error) {
			close(started)
			return end()
		})
	}()
	<-started
	return func() ([]byte, error) { <-done; return value, err }
}

func TestOneLoadServesAllCallers(t *testing.T) {
	broken := errors.New("no database")
	for name, tc := range map[string]struct {
		end   func(cancel func()) ([]byte, error)
		want  string
		err   error
		calls int64 // of the others' functions
	}{
		"a value":  {func(func()) ([]byte, error) { return []byte("first"), nil }, "first", nil, 0},
		"an error": {func(func()) ([]byte, error) { return nil, broken }, "", broken, 0},
		"a panic":  {func(func()) ([]byte, error) { panic("bug") }, "second", nil, 1},
		"its caller leaves": {func(cancel func()) ([]byte, error) {
			cancel()
			return nil, context.Canceled
		}, "second", nil, 1},
	} {
		t.Run(name, func(t *testing.T) {
			c, release := open(t, Options{Memory: 2 << 20}), make(chan struct{})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			first := slowLoad(ctx, c, func() ([]byte, error) { <-release; return tc.end(cancel) })
			var calls, waiting atomic.Int64
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() {
					value, err := c.GetOrLoad(watched{t.Context(), &waiting}, "k", 0, func(context.Context) ([]byte, error) {
						calls.Add(1)
						return []byte("second"), nil
					})
					if string(value) != tc.want || !errors.Is(err, tc.err) {
						t.Errorf("got %q, %v", value, err)
					}
					clear(value) // each has its own copy
				})
			}
			for waiting.Load() < 20 {
				runtime.Gosched()
			}
			close(release)
			wg.Wait()
			_, _ = first()
			stored, _ := c.Get("k")
			expect(t, "other loads, and what is stored", fmt.Sprint(calls.Load(), string(stored)), fmt.Sprint(tc.calls, tc.want))
		})
	}
}

// watched counts the callers that have begun to wait.
type watched struct {
	context.Context
	waiting *atomic.Int64
}

func (w watched) Done() <-chan struct{} {
	w.waiting.Add(1)
	return w.Context.Done()
}

func TestALoadDoesNotUndoALaterChange(t *testing.T) {
	for name, change := range map[string]func(*Cache){
		"set":    func(c *Cache) { _ = c.SetFor("k", []byte("newer"), 0) },
		"delete": func(c *Cache) { c.Delete("k") },
		"flush":  func(c *Cache) { c.Flush(0) },
	} {
		c, release := open(t, Options{Memory: 2 << 20}), make(chan struct{})
		first := slowLoad(t.Context(), c, func() ([]byte, error) { <-release; return []byte("old"), nil })
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := c.GetOrLoad(gone, "k", 0, nil)
		expect(t, "a waiter whose context has ended", err, context.Canceled)
		change(c)
		close(release)
		value, err := first()
		if stored, _ := c.Get("k"); string(value) != "old" || err != nil || string(stored) == "old" {
			t.Errorf("%s: loaded %q, %v, and stored %q", name, value, err, stored)
		}
	}
}

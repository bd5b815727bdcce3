package cache

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/dispatch"
)

// transact runs operations as one transaction that ends by returning err.
func transact(c *Cache, err error, ops ...Op) ([]Result, error) {
	results := make([]Result, len(ops))
	return results, c.Update(func(tx *Tx) error {
		for i, op := range ops {
			tx.Do(&op)
			results[i] = op.Result
		}
		return err
	})
}

func TestUpdateIsAllOrNothing(t *testing.T) {
	everywhere(t, Options{}, func(t *testing.T, c *Cache, _ *testClock) {
		ops := []Op{
			{Kind: Set, Key: []byte("a"), Value: []byte("1")},
			{Kind: Incr, Key: []byte("a"), Delta: 41},
			{Kind: Set, Key: []byte("b"), Value: make([]byte, 500_000)},
			{Key: []byte("a")},
		}
		undo := errors.New("undo")
		if r, err := transact(c, undo, ops...); !errors.Is(err, undo) || string(r[3].Value) != "42" || c.Stats().Items != 0 {
			t.Errorf("aborted: %v, read %q, %+v", err, r[3].Value, c.Stats())
		}
		_, err := transact(c, nil, ops...)
		if s := c.Stats(); err != nil || s.Items != 2 || s.Dispatch.CPUCommits != 4 {
			t.Errorf("committed: %v, %+v", err, s)
		}
	})
}

func TestUpdateRefusesWhatIsTooLarge(t *testing.T) {
	c := open(t, Options{})
	big, many := make([]Op, 3), make([]Op, MaxTxOps+1)
	for i := range big {
		big[i] = Op{Kind: Set, Key: key("k", i), Value: make([]byte, 1<<20)}
	}
	for i := range many {
		many[i] = Op{Kind: Set, Key: key("k", i)}
	}
	for _, ops := range [][]Op{big, many} {
		if _, err := transact(c, nil, ops...); !errors.Is(err, ErrTxTooLarge) || c.Stats().Items != 0 {
			t.Errorf("%d operations: %v", len(ops), err)
		}
		if _, err := transact(c, nil, ops[1:]...); err != nil {
			t.Errorf("%d operations: %v", len(ops)-1, err)
		}
		c.Flush(0)
	}
}

func TestUpdateInAFullCacheKeepsAllItsWrites(t *testing.T) {
	oneClient(t)
	for _, size := range []int{0, 100, 1300} {
		c := open(t, Options{Memory: 2 << 20})
		fill(c, "old", 0, 40_000, size/4, 0)
		for round := range 5 {
			ops := make([]Op, MaxTxOps)
			for i := range ops {
				k := key("new", round*MaxTxOps+i)
				ops[i] = Op{Kind: Set, Key: k, Value: valueOf(k, size)}
			}
			_, err := transact(c, nil, ops...)
			if n := held(c, "new", round*MaxTxOps, (round+1)*MaxTxOps); err != nil || n < MaxTxOps-1 {
				t.Fatalf("size %d: %v, and %d items held", size, err, n)
			}
		}
	}
	c := open(t, Options{Memory: 2 << 20, NoEvict: true})
	fill(c, "old", 0, 4000, 1000, 0)
	_, err := transact(c, nil, Op{Kind: Delete, Key: key("old", 0)}, Op{Kind: Set, Key: []byte("k"), Value: make([]byte, 9000)})
	if !errors.Is(err, ErrNoMemory) || held(c, "old", 0, 1) != 1 {
		t.Errorf("without eviction: %v", err)
	}
}

// Transfers between keys on both sides race with single-key operations that
// rewrite the same items on the device.
func TestTransfersKeepTheirTotal(t *testing.T) {
	everyConfiguration(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache) {
		var audit []Op
		for _, k := range hotKeys(c, "account") {
			run(c, Op{Kind: Set, Key: []byte(k), Value: []byte("100000")})
			audit = append(audit, Op{Kind: Incr, Key: []byte(k)})
		}
		var wg sync.WaitGroup
		for client := range uint64(4) {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(1, client))
				for range 100 {
					from, to, n := audit[rng.IntN(4)].Key, audit[rng.IntN(4)].Key, rng.Uint64N(100)
					run(c, audit...)
					_, _ = transact(c, nil, Op{Kind: Decr, Key: from, Delta: n}, Op{Kind: Incr, Key: to, Delta: n})
					r, _ := transact(c, nil, audit...)
					if total := r[0].Number + r[1].Number + r[2].Number + r[3].Number; total != 400_000 {
						t.Errorf("total %d", total)
						return
					}
				}
			})
		}
		wg.Wait()
	}, func(o *Options) bool { return o.Dispatch.Mode == dispatch.Affinity })
}

func TestAPanicInUpdateLeavesTheCacheWhole(t *testing.T) {
	c := open(t, Options{Dispatch: dispatch.Options{Workers: 1}})
	func() {
		defer func() { _ = recover() }()
		_ = c.Update(func(tx *Tx) error {
			tx.Do(&Op{Kind: Set, Key: []byte("k"), Value: []byte("lost")})
			panic("bug")
		})
	}()
	if v, found := c.Get("k"); found || !bytes.Equal(v, nil) {
		t.Errorf("got %q", v)
	}
}

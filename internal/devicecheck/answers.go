package devicecheck

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
)

// compareAnswers gives the same operations to a cache with the device and to one
// without. Either side may get any key, so they conflict and roll back.
func (c *checker) compareAnswers() error {
	var stats cache.Stats
	err := c.withCache(dispatch.Options{}, func(reference *cache.Cache) error {
		return c.withCache(dispatch.Options{Mode: dispatch.Shared}, func(tested *cache.Cache) error {
			var clients sync.WaitGroup
			var errs [4]error
			deadline := time.Now().Add(10 * c.Sample)
			// On a busy machine the CPU may take every batch before the device's goroutine runs.
			starved := func() bool { return c.fault.Load() == nil && tested.Stats().Region.Calls < leastCalls }
			for id := range errs {
				clients.Go(func() { errs[id] = compareClient(id, reference, tested, deadline, starved) })
			}
			clients.Wait()
			stats = tested.Stats()
			return cmp.Or(errs[:]...)
		})
	})
	if err != nil {
		return err
	}
	d := stats.Dispatch
	if d.DeviceCommits == 0 {
		return errors.New("the device committed no operation, so its answers could not be checked")
	}
	c.print("answers", "right: %d operations, %d of them on the device, match the CPU's, and the replicas are equal",
		d.CPUCommits+d.DeviceCommits, d.DeviceCommits)
	return nil
}

// Few keys and a bounded count keep both caches from evicting.
const (
	clientKeys   = 2000
	leastBatches = 20
	mostBatches  = 300
)

// leastCalls is how many operations the device should be given, however short the check.
const leastCalls = 4000

func compareClient(id int, reference, tested *cache.Cache, deadline time.Time, starved func() bool) error {
	random := rand.New(rand.NewPCG(uint64(id), 1))
	for n := range mostBatches {
		if n >= leastBatches && starved() {
			time.Sleep(5 * time.Millisecond) // leaves it a core
		} else if n >= leastBatches && time.Now().After(deadline) {
			break
		}
		ops := make([]cache.Op, 1+random.IntN(200))
		for i := range ops {
			ops[i] = randomOp(random, id)
		}
		want, got := results(reference, ops), results(tested, ops)
		for i, w := range want {
			// CAS values differ with the order of the clients.
			if g := got[i]; g.Status != w.Status || g.Flags != w.Flags || g.Number != w.Number || !bytes.Equal(g.Value, w.Value) {
				return fmt.Errorf("wrong answer to an operation of kind %d on %q: %s, where the CPU has %s", ops[i].Kind, ops[i].Key, show(g), show(w))
			}
		}
	}
	return nil
}

func show(r cache.Result) string {
	return fmt.Sprintf("status %d, flags %d, number %d and value %.40q", r.Status, r.Flags, r.Number, r.Value)
}

var kinds = []cache.Kind{
	cache.Get, cache.Get, cache.Get, cache.Get, cache.Set, cache.Set,
	cache.Add, cache.Replace, cache.Append, cache.Prepend, cache.Delete, cache.Incr, cache.Decr,
}

func randomOp(r *rand.Rand, client int) cache.Op {
	k := r.IntN(1 + r.IntN(clientKeys))
	op := cache.Op{Kind: kinds[r.IntN(len(kinds))], Key: fmt.Appendf(nil, "%d:%0*d", client, 1+k%40, k)}
	switch op.Kind {
	case cache.Get, cache.Delete:
	case cache.Incr, cache.Decr:
		op.Delta = r.Uint64N(1000)
	default:
		op.Flags, op.Value = r.Uint32N(3), strconv.AppendUint(nil, r.Uint64N(1e6), 10)
		if r.IntN(2) == 0 {
			op.Value = bytes.Repeat(append(op.Value, '.'), r.IntN(60))
		}
	}
	return op
}

func results(store *cache.Cache, ops []cache.Op) (all []cache.Result) {
	b := cache.Batch{Ops: append([]cache.Op(nil), ops...)}
	defer b.Reset()
	for b.Pending() {
		for _, op := range store.Do(&b) {
			op.Result.Value = bytes.Clone(op.Result.Value)
			all = append(all, op.Result)
		}
	}
	return all
}

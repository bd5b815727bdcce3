//go:build opencl

package opencl

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// held is a device whose next launch can be made to wait, so that a queue builds up.
type held struct {
	hetm.Pipeline
	hold atomic.Pointer[func()]
}

func (h *held) Launch(b *hetm.Batch, fresh bool) (bool, error) {
	if hold := h.hold.Swap(nil); hold != nil {
		(*hold)()
	}
	return h.Pipeline.Launch(b, fresh)
}

type counted struct {
	*cache.Cache
	t      *testing.T
	device *held
	value  []byte
}

func newCounted(t *testing.T, maxBatch, valueSize int) *counted {
	c := &counted{t: t, device: &held{Pipeline: New(testHardware(t))}, value: make([]byte, valueSize)}
	var err error
	c.Cache, err = cache.New(cache.Options{
		Region:   hetm.Options{DeviceTimeout: time.Minute},
		Dispatch: dispatch.Options{Device: c.device, Mode: dispatch.Affinity, MaxBatch: maxBatch, BatchLatency: time.Minute},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Check(); err != nil || c.Stats().Region.DeviceFaults > 0 {
			t.Errorf("%d faults; check: %v", c.Stats().Region.DeviceFaults, err)
		}
		_ = c.Close()
	})
	return c
}

func keyOf(n int) []byte { return fmt.Appendf(nil, "%016d", n) }

// do sends one batch of n operations, and expects each to find or store its key.
func (c *counted) do(n int, op func(i int) (kind cache.Kind, key int)) {
	var b cache.Batch
	for i := range n {
		kind, key := op(i)
		if added := b.Add(kind, keyOf(key)); kind == cache.Set {
			added.Value = c.value
		}
	}
	for b.Pending() {
		for _, op := range c.Do(&b) {
			if op.Result.Status != cache.OK || op.Kind == cache.Get && len(op.Result.Value) != len(c.value) {
				c.t.Errorf("%s: %+v", op.Key, op.Result)
			}
		}
	}
}

// settled waits for the round's counts, and for the device to catch up.
func (c *counted) settled() cache.Stats {
	if err := c.Check(); err != nil {
		c.t.Fatal(err)
	}
	return c.Stats()
}

const jobKeys = 100

func (c *counted) job(kind cache.Kind, number int) {
	c.do(jobKeys, func(i int) (cache.Kind, int) { return kind, number*jobKeys + i })
}

// crowd runs jobs from 0 to n, all of which wait behind one launch.
func (c *counted) crowd(kind cache.Kind, n int) {
	forDevice := 0
	for key := jobKeys; key < n*jobKeys; key++ {
		if c.Home(keyOf(key)) == dispatch.Device {
			forDevice++
		}
	}
	var all sync.WaitGroup
	hold := func() {
		for i := 1; i < n; i++ {
			all.Go(func() { c.job(kind, i) })
		}
		for deadline := time.Now().Add(time.Minute); c.Stats().Dispatch.GPUQ < forDevice && time.Now().Before(deadline); {
			time.Sleep(time.Millisecond)
		}
	}
	c.device.hold.Store(&hold)
	c.job(kind, 0)
	all.Wait()
}

func TestACrowdOfGetsFillsTheDevice(t *testing.T) {
	for _, size := range []int{32, 273} {
		const jobs = 400
		c := newCounted(t, hetm.MaxCalls, size)
		if c.device.Limits().Calls < hetm.MaxCalls {
			t.Skip("the device has too little memory for the largest batches")
		}
		for i := range jobs {
			c.job(cache.Set, i)
		}
		before := c.settled().Region
		c.crowd(cache.Get, jobs)
		s := c.settled().Region
		t.Logf("values of %d bytes: %d work-items, and %d calls refused", size, s.DeviceWidest, s.DeviceCapacity-before.DeviceCapacity)
		if s.DeviceWidest < 16_384 || s.DeviceCapacity != before.DeviceCapacity {
			t.Fail()
		}
	}
}

func TestACrowdFliesAsAPair(t *testing.T) {
	const jobs = 60
	c := newCounted(t, 0, 32)
	for i := range jobs {
		c.job(cache.Set, i)
	}
	c.crowd(cache.Get, jobs)
	if c.settled().Region.Pipelined == 0 {
		t.Error("no batch flew behind another")
	}
}

// Each batch here is a round of its own, with writes on both sides: the worst case.
func TestAMixedBatchTakesThreeLaunchesAndOneWait(t *testing.T) {
	const jobs, batches = 200, 100
	c, random := newCounted(t, 0, 32), rand.New(rand.NewPCG(1, 2))
	for i := range jobs {
		c.job(cache.Set, i)
	}
	before := c.settled().Region
	for range batches {
		c.do(200, func(i int) (cache.Kind, int) {
			return []cache.Kind{cache.Set, cache.Get}[min(i%10, 1)], random.IntN(jobs * jobKeys)
		})
	}
	s := c.Stats().Region
	n, launches, waits := s.Batches-before.Batches, s.DeviceLaunches-before.DeviceLaunches, s.DeviceWaits-before.DeviceWaits
	t.Logf("%d batches took %d launches and %d waits", n, launches, waits)
	if n < batches-1 || launches > 3*(n+1) || waits > n+1 { // the last round may not be counted yet
		t.Fail()
	}
}

// The index has some 30,000 sets by then, so few of 1,000 keys share one.
func TestInsertsEndOnAWorkItemEach(t *testing.T) {
	const jobs, stored = 20, 150_000
	c := newCounted(t, hetm.MaxCalls, 32)
	for first := jobs * jobKeys; first < stored; first += 500 {
		c.do(500, func(i int) (cache.Kind, int) { return cache.Set, first + i })
	}
	before := c.Stats()
	c.crowd(cache.Set, jobs)
	s := c.settled()
	calls, items := s.Region.Calls-before.Region.Calls, s.Region.DeviceWorkItems-before.Region.DeviceWorkItems
	commits := s.Dispatch.DeviceCommits - before.Dispatch.DeviceCommits
	t.Logf("%d calls, of which %d committed, ended on %d work-items", calls, commits, items)
	if items < calls*9/10 || commits < jobs*jobKeys/4 {
		t.Error("too few")
	}
}

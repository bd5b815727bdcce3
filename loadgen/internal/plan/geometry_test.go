package plan

import (
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %g, want %g ± %g", what, got, want, tolerance)
	}
}

func newCache(t *testing.T, memoryMiB, maxValueMiB int) *cache.Cache {
	t.Helper()
	c, err := cache.New(cache.Options{Memory: int64(memoryMiB) * mib, MaxValue: maxValueMiB * mib})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func TestPartitionsAreTheCaches(t *testing.T) {
	for _, memoryMiB := range []int{2, 3, 31, 32, 71, 511, 512} {
		c := newCache(t, memoryMiB, 1)
		// So few keys that each partition's index takes one block.
		for key := range 12*partitions(memoryMiB) + 60 {
			if err := c.Set(strconv.Itoa(key), nil, 0); err != nil {
				t.Fatal(err)
			}
		}
		near(t, "partitions", float64(partitions(memoryMiB)), float64(c.Stats().IndexBytes)/leastBlock, 0)
	}
}

func TestFootprintIsTheCaches(t *testing.T) {
	c := newCache(t, 16, 2)
	for _, ttl := range []int{0, 1000} {
		o := Default()
		o.Workload.TTL = workload.Fixed(ttl)
		for _, size := range [][2]int{{8, 0}, {8, 1}, {16, 32}, {21, 273}, {250, cache.MaxInline}, {16, cache.MaxInline + 1}, {16, mib + 1}} {
			key := strings.Repeat("k", size[0])
			if err := c.Set(key, make([]byte, size[1]), cache.TTL(ttl)); err != nil {
				t.Fatal(err)
			}
			inSegment, inPages := o.itemBytes(size[0], size[1])
			// The statistic leaves out the unused end of a value's last page.
			near(t, "footprint", float64(inSegment+min(inPages, size[1])), float64(c.Stats().Bytes), 0)
			c.Delete(key)
		}
	}
}

// filled stores every key of a plan in a cache of its size.
func filled(t *testing.T, p *Plan) (*cache.Cache, *workload.Source) {
	t.Helper()
	o := p.Settings
	source, err := workload.NewSource(o.Workload)
	if err != nil {
		t.Fatal(err)
	}
	c, value := newCache(t, o.MemoryMiB, o.maxValueMiB()), make([]byte, o.Workload.ValueSize.Max())
	for key := range uint32(o.Workload.Keys) {
		if err := c.Set(string(source.AppendKey(nil, key)), value[:source.ValueSize(key)], 0); err != nil {
			t.Fatal(err)
		}
	}
	return c, source
}

// The tolerances here pin the index's size and limit, the ends of blocks and the pages.
// Each allows for six blocks or more, since the hash seed decides how many are open or just freed.
func TestItemsHeldAndAdvisedMemory(t *testing.T) {
	mixed, err := workload.ParseDistribution("100:49,100k:1")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		values          workload.Distribution
		keys, memoryMiB int
		tolerance       float64
	}{
		{workload.Fixed(1), 350_000, 16, 0.015},
		{workload.Fixed(100), 30_000, 3, 0.07},
		{workload.Fixed(100), 160_000, 16, 0.02},
		{workload.Fixed(3700), 6000, 16, 0.02},
		{workload.Fixed(4200), 6000, 16, 0.02},
		{workload.Uniform(10, 4000), 12_000, 16, 0.03},
		{workload.Fixed(300_000), 150, 32, 0.05},
		{mixed, 20_000, 16, 0.03},
	} {
		o := Default()
		o.Workload.Keys, o.Workload.ValueSize, o.MemoryMiB, o.Device = c.keys, c.values, c.memoryMiB, "none"
		p := mustMake(t, o)
		small, _ := filled(t, p)
		near(t, "ratio of items held", p.Memory.Held/float64(small.Stats().Items), 1, c.tolerance)

		o.MemoryMiB = 0
		advised, _ := filled(t, mustMake(t, o))
		if s := advised.Stats(); s.Evictions > 0 {
			t.Errorf("values of %s B: %d evictions at the advised %d MiB", c.values, s.Evictions, s.Limit/mib)
		}
		o.MemoryMiB = p.Memory.NeededMiB * 3 / 4
		if less, _ := filled(t, mustMake(t, o)); less.Stats().Evictions == 0 {
			t.Errorf("values of %s B: %d MiB were advised, and %d are enough", c.values, p.Memory.NeededMiB, o.MemoryMiB)
		}
	}
}

func TestSteadyMissesAndEvictions(t *testing.T) {
	const requests = 100_000
	for _, zipf := range []float64{0, 0.9} {
		o := Default()
		o.Workload.Keys, o.Workload.ValueSize, o.Workload.GetRatio, o.Workload.Zipf = 4000, workload.Fixed(1000), 0.7, zipf
		o.MemoryMiB, o.Rate, o.Device = 2, 1000, "none"
		p := mustMake(t, o)
		c, source := filled(t, p)
		stream, value := source.Stream(0), make([]byte, 1000)
		run := func() (evictions float64) {
			before := c.Stats().Evictions
			for range requests {
				if key := string(source.AppendKey(nil, stream.NextKey())); stream.NextIsGet() {
					c.Get(key)
				} else if err := c.Set(key, value, 0); err != nil {
					t.Fatal(err)
				}
			}
			return float64(c.Stats().Evictions - before)
		}
		run()
		near(t, "ratio of evictions a second", p.Memory.EvictionsPerSecond/(run()/requests*o.Rate), 1, 0.1)
	}
}

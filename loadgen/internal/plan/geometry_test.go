package plan

import (
	"math"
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

func TestGeometryIsTheCaches(t *testing.T) {
	const slotBytes, partitionHeader = 8, 128
	for _, size := range [][2]int{{2, 1}, {3, 1}, {31, 1}, {32, 1}, {71, 1}, {511, 1}, {512, 1}, {1500, 1}, {16, 7}, {17, 7}, {300, 8}, {1500, 600}} {
		o := Default()
		o.Workload.ValueSize = workload.Fixed(size[1] * mib)
		p, err := o.placement(size[0])
		if err != nil {
			t.Fatal(err)
		}
		s, parts := newCache(t, size[0], size[1]).Stats(), float64(p.Partitions)
		near(t, "partitions", parts, float64(s.IndexBytes-slotBytes*s.IndexSlots)/partitionHeader, 0)
		near(t, "arena ratio", parts*p.Arena/float64(s.ArenaBytes), 1, 1e-4)
		near(t, "slot ratio", parts*p.Sets*ways/float64(s.IndexSlots), 1, 1e-4)
	}
}

func TestFootprintIsTheCaches(t *testing.T) {
	c := newCache(t, 16, 2)
	for _, size := range [][2]int{{8, 0}, {8, 1}, {16, 32}, {21, 273}, {250, 4000}, {16, longValue - 1}, {16, longValue}} {
		key := strings.Repeat("k", size[0])
		if err := c.Set(key, make([]byte, size[1]), 0); err != nil {
			t.Fatal(err)
		}
		near(t, "footprint", float64(itemBytes(size[0], size[1])), float64(c.Stats().Bytes), 0)
		c.Delete(key)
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

// The tolerances here pin the index's limit, the spill and the cleaner's batch.
func TestItemsHeldAndAdvisedMemory(t *testing.T) {
	for _, c := range []struct {
		values          workload.Distribution
		keys, memoryMiB int
		tolerance       float64
	}{
		{workload.Fixed(1), 60_000, 3, 0.005},
		{workload.Fixed(100), 30_000, 3, 0.01},
		{workload.Uniform(10, 4000), 12_000, 16, 0.03},
		{workload.Fixed(300_000), 150, 32, 0.05},
	} {
		o := Default()
		o.Workload.Keys, o.Workload.ValueSize, o.MemoryMiB = c.keys, c.values, c.memoryMiB
		p := mustMake(t, o)
		small, _ := filled(t, p)
		near(t, "ratio of items held", p.Memory.Held/float64(small.Stats().Items), 1, c.tolerance)

		o.MemoryMiB = 0
		advised, _ := filled(t, mustMake(t, o))
		// The hash seed is random, and the advice leaves a small chance of one key without a slot.
		if s := advised.Stats(); s.Evictions > 2 {
			t.Errorf("values of %s B: %d evictions at the advised %d MiB", c.values, s.Evictions, s.Limit/mib)
		}
		o.MemoryMiB = p.Memory.NeededMiB * 3 / 4
		if less, _ := filled(t, mustMake(t, o)); less.Stats().Evictions == 0 {
			t.Errorf("values of %s B: %d MiB were advised, and %d are enough", c.values, p.Memory.NeededMiB, o.MemoryMiB)
		}
	}
}

func TestSteadyMissesAndEvictions(t *testing.T) {
	const requests = 30_000
	for _, zipf := range []float64{0, 0.9} {
		o := Default()
		o.Workload.Keys, o.Workload.ValueSize, o.Workload.GetRatio, o.Workload.Zipf = 4000, workload.Fixed(1000), 0.7, zipf
		o.MemoryMiB, o.Rate = 2, 1000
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
		near(t, "ratio of evictions a second", p.Memory.EvictionsPerSecond/(run()/requests*o.Rate), 1, 0.15)
	}
}

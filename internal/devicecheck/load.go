package devicecheck

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// The load is clients that each wait for a batch of 90% gets, over so many keys
// that most lookups miss the processor's caches.
const (
	clientBatch = 64
	keySize     = 16
	valueSize   = 32
	mostKeys    = 500_000
)

// loads are the operations waiting at once.
var loads = []int{64, 512, 4096, 32768}

type workload struct {
	keys  []byte
	value [valueSize]byte
}

func (w *workload) key(i int) []byte { return w.keys[i*keySize:][:keySize] }

// newWorkload has fewer keys when samples are short.
func (c *checker) newWorkload() *workload {
	w := new(workload)
	for i := range min(mostKeys, 1000+int(c.Sample/(400*time.Nanosecond))) {
		w.keys = fmt.Appendf(w.keys, "%0*d", keySize, i)
	}
	return w
}

// drive has clients send batches until next leaves one empty, and counts the operations.
func drive(store *cache.Cache, clients int, next func(*cache.Batch, *rand.Rand)) int64 {
	var all sync.WaitGroup
	var ops atomic.Int64
	for range clients {
		all.Go(func() {
			var b cache.Batch
			random := rand.New(rand.NewPCG(rand.Uint64(), 0))
			for next(&b, random); len(b.Ops) > 0; next(&b, random) {
				for b.Pending() {
					ops.Add(int64(len(store.Do(&b))))
				}
				b.Reset()
			}
		})
	}
	all.Wait()
	return ops.Load()
}

// fill leaves the device up to date, so that no measurement starts with a bulk copy.
func (w *workload) fill(store *cache.Cache) error {
	var taken atomic.Int64
	drive(store, 32, func(b *cache.Batch, _ *rand.Rand) {
		end := int(taken.Add(clientBatch))
		for i := end - clientBatch; i < min(end, len(w.keys)/keySize); i++ {
			b.Add(cache.Set, w.key(i)).Value = w.value[:]
		}
	})
	return store.Check()
}

// rate returns operations per second.
func (w *workload) rate(store *cache.Cache, load int, length time.Duration) float64 {
	start := time.Now()
	// The device counts a batch of reads after it has answered, so one alone may go uncounted.
	least := int64(max(load/clientBatch, 2))
	var batches atomic.Int64
	ops := drive(store, load/clientBatch, func(b *cache.Batch, random *rand.Rand) {
		if batches.Add(1) > least && time.Since(start) > length {
			return
		}
		for range clientBatch {
			if key := w.key(random.IntN(len(w.keys) / keySize)); random.IntN(10) == 0 {
				b.Add(cache.Set, key).Value = w.value[:]
			} else {
				b.Add(cache.Get, key)
			}
		}
	})
	return float64(ops) / time.Since(start).Seconds()
}

// measureBatches makes the device take its half of the keys, in batches as large
// as the load allows.
func (c *checker) measureBatches() error {
	w := c.newWorkload()
	return c.withCache(dispatch.Options{Mode: dispatch.Affinity, MaxBatch: hetm.MaxCalls}, func(store *cache.Cache) error {
		if err := w.fill(store); err != nil {
			return err
		}
		c.print("", "")
		c.print("batches", "the device's own speed, on 90%% gets of %d-byte values", valueSize)
		c.print("", "%10s %12s %14s %9s %6s", "mean size", "us a batch", "operations/s", "launches", "waits")
		for _, load := range loads {
			a := store.Stats().Region
			w.rate(store, load, 3*c.Sample)
			b := store.Stats().Region
			batches, calls := float64(max(b.Batches-a.Batches, 1)), float64(b.Calls-a.Calls)
			busy := max(b.ExecuteTime+b.ValidateTime+b.MergeTime-a.ExecuteTime-a.ValidateTime-a.MergeTime, 1).Seconds()
			counts := fmt.Sprintf("%9s %6s", "-", "-")
			if b.DeviceLaunches > 0 {
				counts = fmt.Sprintf("%9.2f %6.2f", float64(b.DeviceLaunches-a.DeviceLaunches)/batches, float64(b.DeviceWaits-a.DeviceWaits)/batches)
			}
			c.print("", "%10.0f %12.0f %14.0f %s", calls/batches, busy*1e6/batches, calls/busy, counts)
		}
		return nil
	})
}

// gain is what the device did at one load.
type gain struct {
	load         int
	alone, ratio float64 // the CPU's operations per second, and what the device multiplies them by
	share        float64 // of the operations that it ran
}

// measureGain compares the server's default dispatch with the CPU alone, in turns.
func (c *checker) measureGain() error {
	const turns = 5
	w := c.newWorkload()
	var gains []gain
	err := c.withCache(dispatch.Options{}, func(alone *cache.Cache) error {
		return c.withCache(dispatch.Options{Mode: dispatch.Adaptive}, func(both *cache.Cache) error {
			for _, store := range []*cache.Cache{alone, both} {
				if err := w.fill(store); err != nil {
					return err
				}
			}
			c.print("", "")
			c.print("gain", "operations/s without a network, medians of %d turns", turns)
			c.print("", "%10s %12s %14s %9s", "waiting", "CPU alone", "with device", "its share")
			for _, load := range loads {
				var rates, ratios [turns]float64
				a := both.Stats().Dispatch
				for i := range turns {
					rates[i] = w.rate(alone, load, c.Sample)
					ratios[i] = w.rate(both, load, c.Sample) / rates[i]
				}
				b := both.Stats().Dispatch
				slices.Sort(rates[:])
				slices.Sort(ratios[:])
				onDevice, onCPU := float64(b.DeviceCommits-a.DeviceCommits), float64(b.CPUCommits-a.CPUCommits)
				g := gain{load, rates[turns/2], ratios[turns/2], onDevice / (onDevice + onCPU)}
				c.print("", "%10d %12.0f %12.2f x %8.0f%%", g.load, g.alone, g.ratio, 100*g.share)
				gains = append(gains, g)
			}
			return nil
		})
	})
	if err == nil {
		c.print("", "")
		c.print("verdict", "%s", verdict(c.device.Kind, gains))
	}
	return err
}

// verdict counts a gain only if it is past the noise, is the device's doing, and
// holds at every higher load.
func verdict(kind string, gains []gain) string {
	const least = 1.1
	if kind == "cpu" || kind == "emulated" {
		return "This device will not help: it runs on the CPU's own cores, and no figure here is a GPU's."
	}
	from := len(gains)
	for from > 0 && gains[from-1].ratio >= least && gains[from-1].share >= least-1 {
		from--
	}
	if from == len(gains) {
		return fmt.Sprintf("This device will not help at any load up to %d operations waiting at once. Use --device none.", gains[from-1].load)
	}
	g := gains[from]
	return fmt.Sprintf("This device will help from about %d operations waiting at once, where it gives %.2f times the CPU's %.1f million a second. "+
		"A server gains less, since the network's work stays on the CPU.", g.load, g.ratio, g.alone/1e6)
}

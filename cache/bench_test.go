package cache

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
)

// BenchmarkBatch times one key's share of a 100-key batch, once the cache has settled.
func BenchmarkBatch(b *testing.B) {
	const size = 100
	var mixed [256]int // 50 to 1,000 bytes, log-uniform
	for i := range mixed {
		mixed[i] = int(50 * math.Pow(20, float64(i)/255))
	}
	for _, tc := range []struct {
		name         string
		memory, keys uint64
		sets         uint64 // of every two operations
		sizes        []int
	}{
		{"get", 512 << 20, 1e6, 0, []int{32}},
		{"set", 512 << 20, 1e6, 2, []int{32}},
		{"set-evicting", 32 << 20, 1e6, 2, []int{32}},
		{"churn", 256 << 20, 4e6, 1, mixed[:]},
		{"resize", 256 << 20, 580_000, 2, mixed[:]},
	} {
		for _, mode := range []dispatch.Mode{"", dispatch.Affinity} {
			b.Run(fmt.Sprint(tc.name, ",mode=", mode), func(b *testing.B) {
				o := Options{Memory: int64(tc.memory), Dispatch: dispatch.Options{Mode: mode}}
				if mode != "" {
					o.Dispatch.Device = emulator(b, devices.EmulatorOptions{})
				}
				c, batch := mustOpen(b, o), new(Batch)
				defer c.Close()
				rng, value, keys := rand.NewPCG(1, 1), make([]byte, 1000), make([]byte, 16*size)
				next := func(sets uint64, key func(random uint64) uint64) {
					batch.Reset()
					for i := range size {
						r, k := rng.Uint64(), keys[16*i:16*i+16]
						le.PutUint64(k, key(r))
						if op := batch.Add(Get, k); r>>63 < sets {
							op.Kind, op.Value = Set, value[:tc.sizes[int(r>>32)&(len(tc.sizes)-1)]]
						}
					}
					for batch.Pending() {
						c.Do(batch)
					}
				}
				random := func(r uint64) uint64 { return r & math.MaxUint32 * tc.keys >> 32 }
				for n := uint64(0); n < 1e6; {
					next(2, func(uint64) uint64 { n++; return n % tc.keys })
				}
				for range (len(tc.sizes) - 1) * 40 {
					next(2, random)
				}
				moved := c.Stats().Moved
				for n := 0; b.Loop(); n++ {
					if n%size == 0 {
						next(tc.sets, random)
					}
				}
				b.ReportMetric(float64(c.Stats().Moved-moved)/float64(b.N), "moved-B/op")
			})
		}
	}
}

// BenchmarkLargeValue times a lone operation on a value that is in no processor cache.
func BenchmarkLargeValue(b *testing.B) {
	for _, size := range []int{16 << 10, 500 << 10} {
		for name, kind := range map[string]Kind{"get": Get, "set": Set} {
			b.Run(fmt.Sprint(name, ",", size), func(b *testing.B) {
				c, keys, buffer := openLive(b, Options{Memory: 512 << 20}), 200<<20/size, make([]byte, size)
				fill(c, "k", 0, keys, size, 0)
				batch := Batch{Grow: func(int) []byte { return buffer }}
				for i := 0; b.Loop(); i++ {
					batch.Reset()
					batch.Add(kind, key("k", i*7919%keys)).Value = buffer
					c.Do(&batch)
				}
			})
		}
	}
}

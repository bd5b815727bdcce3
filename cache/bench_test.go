package cache

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
)

// BenchmarkBatch times one key's share of a 100-key batch, over 1M keys.
func BenchmarkBatch(b *testing.B) {
	const keys, size = 1_000_000, 100
	for _, tc := range []struct {
		name   string
		kind   Kind
		memory int64
		value  func(i int) int
	}{
		{"get", Get, 512 << 20, func(int) int { return 32 }},
		{"set", Set, 512 << 20, func(int) int { return 32 }},
		{"set-evicting", Set, 32 << 20, func(int) int { return 32 }},
		{"set-resizing", Set, 256 << 20, func(i int) int { return i % 400 }},
	} {
		for _, mode := range []dispatch.Mode{"", dispatch.Affinity} {
			b.Run(fmt.Sprint(tc.name, ",mode=", mode), func(b *testing.B) {
				o := Options{Memory: tc.memory, Dispatch: dispatch.Options{Mode: mode}}
				if mode != "" {
					o.Dispatch.Device = emulator(b, devices.EmulatorOptions{})
				}
				c, err := New(o)
				if err != nil {
					b.Fatal(err)
				}
				defer c.Close()
				next := uint64(0)
				each(c, "", 0, keys, func(k []byte) Op {
					next++
					return Op{Kind: Set, Key: le.AppendUint64(le.AppendUint64(k[:0], next-1), 0), Value: make([]byte, 32)}
				})
				var batch Batch
				rng, value, scratch := rand.NewPCG(1, 1), make([]byte, 400), make([]byte, 16*size)
				b.ResetTimer()
				for n := 0; n < b.N; n += size {
					batch.Reset()
					for i := range size {
						r := rng.Uint64()
						k := scratch[16*i : 16*i+16]
						le.PutUint64(k, r%keys)
						if op := batch.Add(tc.kind, k); tc.kind == Set {
							op.Value = value[:tc.value(int(r>>40))]
						}
					}
					for batch.Pending() {
						c.Do(&batch)
					}
				}
			})
		}
	}
}

// BenchmarkLargeValue times a lone operation on a value that is in no processor cache.
func BenchmarkLargeValue(b *testing.B) {
	for _, size := range []int{16 << 10, 500 << 10} {
		for name, kind := range map[string]Kind{"get": Get, "set": Set} {
			b.Run(fmt.Sprint(name, ",", size), func(b *testing.B) {
				c, keys, buffer := open(b, Options{Memory: 512 << 20}), 200<<20/size, make([]byte, size)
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

package cache

import (
	"bytes"
	"testing"
)

// The device hears of restored items only through loader.bare's report, and
// everywhere ends by comparing the replicas.
func TestBothSidesServeWhatRestoreAllStored(t *testing.T) {
	const items = 12_000
	value := func(i int) []byte {
		if i%500 == 0 {
			return valueOf(key("k", i), MaxInline+i%3)
		}
		return valueOf(key("k", i), i%700)
	}
	everywhere(t, Options{Memory: 32 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		c.RestoreAll(func(yield func(Item) bool) {
			// The first keys come twice, as they may in a snapshot of format 1.
			for i := 0; i < items+100 && yield(Item{Key: key("k", i%items), Value: value(i % items), CAS: uint64(i%items + 1)}); i++ {
			}
		})
		gets := make([]Op, items)
		for i := range gets {
			gets[i] = Op{Kind: Get, Key: key("k", i)}
		}
		for i, r := range run(c, gets...) {
			if r.Status != OK || r.CAS != uint64(i+1) || !bytes.Equal(r.Value, value(i)) {
				t.Fatalf("item %d came back as %+v", i, r)
			}
		}
		if held := c.Stats().Items; held != items {
			t.Errorf("%d items are counted", held)
		}
	})
}

package cache

import "testing"

// Evicting another partition's items would give the full one no slot.
func TestAPartitionThatLacksSlotsEvictsOnlyItsOwn(t *testing.T) {
	oneClient(t)
	for _, eviction := range []Eviction{Adaptive, LRU} {
		c := open(t, Options{Memory: 2 << 20, Eviction: eviction})
		in := func(partition int, kind Kind) func([]byte) Op {
			next := 0
			return func([]byte) Op {
				for next++; c.layout.partitionOf(c.hash(key("k", next))) != partition; next++ {
				}
				return Op{Kind: kind, Key: key("k", next)}
			}
		}
		slots := c.layout.partitionSlots()
		each(c, "", 0, slots/2, in(1, Set))
		each(c, "", 0, 2*slots, in(0, Set))
		expect(t, "older items of the other partition", each(c, "", 0, slots/2, in(1, Get)), slots/2)
		if own := each(c, "", 0, 2*slots, in(0, Get)); own < slots*3/4 {
			t.Errorf("%v: %d items in %d slots", eviction, own, slots)
		}
	}
}

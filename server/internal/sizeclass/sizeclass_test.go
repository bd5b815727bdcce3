package sizeclass

import (
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
)

func TestCountIsExactOrScaled(t *testing.T) {
	const total = 1000
	var walked int
	items := func(yield func(cache.Item) bool) {
		for walked = 0; walked < total; walked++ {
			size := []int{1, 1, 100, 1 << 20}[walked%4]
			if !yield(cache.Item{Key: []byte("k"), Size: size, Footprint: size, Idle: time.Duration(size)}) {
				return
			}
		}
	}
	want := Census{1: {500, 500, 1}, 4: {250, 25000, 100}, Last: {250, 250 << 20, 1 << 20}}
	for _, most := range []uint64{total + 1, total, 40} {
		if got := Count(items, total, most); *got != want || walked > int(most) {
			t.Errorf("at most %d: walked %d for %v", most, walked, got)
		}
	}
	var sum uint64
	for _, h := range Count(items, total, 7) {
		sum += h.Items
	}
	if sum != total {
		t.Errorf("the classes add up to %d", sum)
	}
}

package hetm

import (
	"iter"
	"math/bits"
)

// Partitions is a set of a region's partitions: bit p stands for the p-th of
// its equal parts, counted from address 0.
type Partitions uint64

func (s Partitions) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for ; s != 0 && yield(bits.TrailingZeros64(uint64(s))); s &= s - 1 {
		}
	}
}

// tally sums up one side's speculative commits in a round.
//
// A transaction that spans partitions ties them together: one cannot be rolled
// back without the other, or half of the transaction would survive.
type tally struct {
	touched Partitions
	ties    [maxPartitions]Partitions
	commits [maxPartitions]int32 // each counted in its lowest partition
}

func (t *tally) add(touched Partitions) {
	if touched == 0 {
		return
	}
	t.touched |= touched
	t.commits[bits.TrailingZeros64(uint64(touched))]++
	if touched&(touched-1) != 0 {
		for p := range touched.all() {
			t.ties[p] |= touched
		}
	}
}

func (t *tally) merge(other *tally) {
	t.touched |= other.touched
	for p := range other.touched.all() {
		t.ties[p] |= other.ties[p]
		t.commits[p] += other.commits[p]
	}
}

// forget drops a set that is closed under ties.
func (t *tally) forget(s Partitions) {
	t.touched &^= s
	for p := range s.all() {
		t.ties[p], t.commits[p] = 0, 0
	}
}

func (t *tally) count(s Partitions) (n int) {
	for p := range s.all() {
		n += int(t.commits[p])
	}
	return n
}

// tied returns s with everything that is tied to it, directly or not.
func tied(s Partitions, sides ...*tally) Partitions {
	for visited := Partitions(0); s != visited; {
		fresh := s &^ visited
		visited = s
		for p := range fresh.all() {
			for _, t := range sides {
				s |= t.ties[p]
			}
		}
	}
	return s
}

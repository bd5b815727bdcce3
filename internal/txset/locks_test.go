package txset

import (
	"math/rand/v2"
	"testing"
)

func TestEachPartitionHasItsOwnLocks(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		partitions := 1 + rng.IntN(64)
		lines := pageLines * (1 + rng.Uint32N(uint32((1<<26-1)/partitions)>>rng.IntN(20)))
		m, n := NewLockMap(partitions, lines, 1<<15)
		for p := range uint32(partitions) {
			for _, offset := range []uint32{0, rng.Uint32N(lines), lines - 1} {
				if i := m.Index(p*lines + offset); i/uint64(n/partitions) != uint64(p) {
					t.Fatalf("%d partitions of %d lines: line %d of partition %d has lock %d of %d", partitions, lines, offset, p, i, n)
				}
			}
		}
	}
}

func TestNoStrideLinesUp(t *testing.T) {
	m, _ := NewLockMap(1, 1<<31, 1<<15)
	for stride := uint32(1); stride <= 1<<24; stride *= 2 {
		locks := map[uint64]bool{}
		for i := range uint32(64) {
			locks[m.Index(i*stride)] = true
		}
		if len(locks) < 63 {
			t.Errorf("64 lines that are %d apart have %d locks", stride, len(locks))
		}
	}
}

func TestARunHasTheLocksOfItsLines(t *testing.T) {
	m, _ := NewLockMap(3, 100*pageLines, 3*128)
	for s := (Span{5, 300*pageLines - 3}); s.First <= s.Last; {
		index, n := m.Run(s)
		for i := range n {
			if s.First > s.Last || m.Index(s.First) != index+i {
				t.Fatalf("line %d is in a run of %d from lock %d", s.First, n, index)
			}
			s.First++
		}
	}
}

package sim

import (
	"math/rand/v2"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// store is a set-associative cache. Each set lists, oldest first, whether its
// lines were written.
type store struct {
	ways int
	sets [][]bool
}

func newStore(b model.Bins) *store { return &store{b.Ways, make([][]bool, b.Count)} }

func (s *store) empty() {
	for i := range s.sets {
		s.sets[i] = s.sets[i][:0]
	}
}

// load brings in a new line, and reports whether that dropped a written one.
func (s *store) load(random *rand.Rand, write bool) (overflow bool) {
	if len(s.sets) == 0 {
		return false
	}
	set := &s.sets[random.IntN(len(s.sets))]
	if len(*set) == s.ways {
		overflow = (*set)[0]
		*set = append((*set)[:0], (*set)[1:]...)
	}
	*set = append(*set, write)
	return overflow
}

// SurvivalCurve returns the share of trials without an overflow after 0 to balls balls.
func SurvivalCurve(b model.Bins, balls int, writeProb float64, trials int, seed uint64) []float64 {
	random, s := rand.New(rand.NewPCG(seed, 0)), newStore(b)
	curve := make([]float64, balls+1)
	for range trials {
		s.empty()
		curve[0]++
		for i := 1; i <= balls && !s.load(random, random.Float64() < writeProb); i++ {
			curve[i]++
		}
	}
	for i := range curve {
		curve[i] /= float64(trials)
	}
	return curve
}

package model_test

import (
	"math/big"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/model/sim"
)

// sequences is the paper's equation 12, with the bound on full bins left open.
func sequences(bins, ways, balls int64, mostFull func(bins, ways, balls int64) int64) *big.Int {
	total := new(big.Int)
	if balls == 0 {
		return total.SetInt64(1)
	}
	if bins == 0 || ways == 0 {
		return total
	}
	for x := max(0, balls-bins*(ways-1)); x <= min(mostFull(bins, ways, balls), bins, balls/ways); x++ {
		term := new(big.Int).Binomial(bins, x)
		for y := range x {
			term.Mul(term, new(big.Int).Binomial(balls-y*ways, ways))
		}
		total.Add(total, term.Mul(term, sequences(bins-x, ways-1, balls-x*ways, mostFull)))
	}
	return total
}

func TestOverflowCountsSequences(t *testing.T) {
	overflow := func(balls int64, mostFull func(bins, ways, balls int64) int64) float64 {
		all := new(big.Int).Exp(big.NewInt(16), big.NewInt(balls), nil)
		valid, _ := new(big.Rat).SetFrac(sequences(16, 4, balls, mostFull), all).Float64()
		return 1 - valid
	}
	b := model.Bins{Count: 16, Ways: 4}
	for balls := range 66 {
		want := overflow(int64(balls), func(_, ways, balls int64) int64 { return balls / ways })
		near(t, "overflow", 1-b.SurvivalCurve(65, 1)[balls], want, 1e-12)
	}
	if printed := overflow(4, func(bins, _, balls int64) int64 { return balls / bins }); printed < 0.1 {
		t.Errorf("with the printed bound, 4 balls overflow 4 ways with the chance %g; it was thought to be wrong", printed)
	}
}

func TestMixedOverflowMatchesSimulation(t *testing.T) {
	b := model.Bins{Count: 13, Ways: 4}
	for _, writeProb := range []float64{1, 0.5, 0.1, 0.01, 0} {
		want := sim.SurvivalCurve(b, 150, writeProb, 10_000, 1)
		for i, got := range b.SurvivalCurve(150, writeProb) {
			near(t, "survival", got, want[i], 0.02)
		}
	}
}

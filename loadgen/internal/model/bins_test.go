package model_test

import (
	"math"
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
		near(t, "overflow", b.Overflow(balls, 1), want, 1e-12)
	}
	if printed := overflow(4, func(bins, _, balls int64) int64 { return balls / bins }); printed < 0.1 {
		t.Errorf("with the printed bound, 4 balls overflow 4 ways with the chance %g; it was thought to be wrong", printed)
	}
}

func TestMixedOverflowMatchesSimulation(t *testing.T) {
	b := model.Bins{Count: 13, Ways: 4}
	for _, writeProb := range []float64{1, 0.5, 0.1, 0.01, 0} {
		want := sim.SurvivalCurve(b, 150, writeProb, 10_000, 1)
		scaled := b.ScaledSurvivalCurve(150, writeProb)
		for i, got := range b.SurvivalCurve(150, writeProb) {
			near(t, "survival", got, want[i], 0.02)
			near(t, "approximate survival", scaled[i], want[i], 0.15)
		}
	}
}

func TestSaddlePointContinuesTheExactCurve(t *testing.T) {
	for b, writeProb := range map[model.Bins]float64{{Count: 400, Ways: 8}: 1, {Count: 300, Ways: 8}: 0.3, {Count: 64, Ways: 8}: 0.002} {
		want := 1 - b.SurvivalCurve(1100, writeProb)[1100]
		if want < 0.1 || want > 0.9 {
			t.Fatalf("%v overflows with the chance %g, which tests little", b, want)
		}
		near(t, "overflow", b.Overflow(1100, writeProb), want, 0.002)
	}
}

func TestOverflowAtRealSizes(t *testing.T) {
	b, last := model.Bins{Count: 1 << 28, Ways: 8}, 0.0
	for balls := 1 << 20; balls < 1<<32; balls += balls / 4 {
		// In so sparse an index the sets overflow independently.
		load := float64(balls) / float64(b.Count)
		expected := float64(b.Count) * math.Exp(-load) * math.Pow(load, 9) / 362880 * (1 + load/10 + load*load/110)
		got := b.Overflow(balls, 1)
		near(t, "overflow", got, -math.Expm1(-expected), 0.001)
		if got < last-1e-6 {
			t.Errorf("overflow falls from %g to %g at %d balls", last, got, balls)
		}
		last = got
	}
	near(t, "overflow of a full index", last, 1, 0)
}

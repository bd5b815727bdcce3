package trial

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestTheRangeHoldsTheTrueMedian(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	const runs, trueMedian = 2000, 0.6931 // of the exponential distribution
	for _, n := range []int{5, 8, 15, 40} {
		held := 0
		for range runs {
			s := make(Series, n).Apply(func(float64) float64 { return random.ExpFloat64() }).Spread()
			if s.Low <= trueMedian && trueMedian <= s.High {
				held++
			}
		}
		if share := float64(held) / runs; share < 0.89 || share > 0.98 {
			t.Errorf("%d repetitions: the range held the median in %.3f of the runs", n, share)
		}
	}
}

func TestVerdicts(t *testing.T) {
	for _, c := range []struct {
		target Target
		series Series
		want   Verdict
	}{
		{AtLeast(1), Series{1, 2, 2, 2, 3}, Met},
		{AtLeast(1), Series{2, 2, 2, 2}, Inconclusive},
		{AtLeast(1), Series{0.9, 2, 2, 2, 3}, Inconclusive},
		{AtLeast(4), Series{1, 2, 2, 2, 3}, Missed},
		{AtMost(0.05), Series{-0.9, -0.8, -0.76, -0.7, 0.2}, Inconclusive},
		{AtMost(3), Series{1, 2, 2, 2, 3}, Met},
		{AtLeast(1), Series{0, 2, 2, 2, 2, 2, 2, 2}, Met},
	} {
		if got := c.target.Judge(c.series); got.Verdict != c.want || got.Met != (c.want == Met) {
			t.Errorf("%v %v: %s, want %s", c.series, c.target, got, c.want)
		}
	}
	for _, value := range []float64{1, math.NaN()} {
		if got := AtMost(0).JudgeExact(value); got.Verdict != Missed {
			t.Errorf("%v against at most 0: %s", value, got)
		}
	}
}

func TestTurns(t *testing.T) {
	var got string
	for rep := range 7 {
		got += string(Turns([]byte("abc"), rep)) + " "
	}
	if got != "abc cba bca acb cab bac abc " {
		t.Error(got)
	}
}

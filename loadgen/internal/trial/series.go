package trial

import (
	"fmt"
	"math"
	"slices"
)

// Series is a figure in each repetition.
type Series []float64

// Each takes one figure from every sample.
func Each[S any](samples []S, figure func(S) float64) Series {
	series := make(Series, len(samples))
	for i, s := range samples {
		series[i] = figure(s)
	}
	return series
}

func (s Series) combine(other Series, op func(a, b float64) float64) Series {
	result := make(Series, min(len(s), len(other)))
	for i := range result {
		result[i] = op(s[i], other[i])
	}
	return result
}

// Quotient is zero where it is undefined, because JSON has no NaN.
func Quotient[N int64 | uint64 | float64](a, b N) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

// Over divides within each repetition.
func (s Series) Over(other Series) Series { return s.combine(other, Quotient[float64]) }

// Plus adds within each repetition.
func (s Series) Plus(other Series) Series {
	return s.combine(other, func(a, b float64) float64 { return a + b })
}

// Apply maps every value.
func (s Series) Apply(f func(float64) float64) Series { return Each(s, f) }

// Median is zero for an empty series.
func (s Series) Median() float64 { return s.Spread().Median }

// Mean is NaN for an empty series.
func (s Series) Mean() (mean float64) {
	for _, v := range s {
		mean += v
	}
	return mean / float64(len(s))
}

// GeometricMean averages several figures within each repetition.
func GeometricMean(figures []Series) Series {
	product := figures[0]
	for _, s := range figures[1:] {
		product = product.combine(s, func(a, b float64) float64 { return a * b })
	}
	return product.Apply(func(v float64) float64 { return math.Pow(v, 1/float64(len(figures))) })
}

// Spread summarises a series.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
	// Low and High hold the true median with 90% confidence, whatever the
	// distribution. Up to seven repetitions, they are Min and Max.
	Low  float64 `json:"low"`
	High float64 `json:"high"`
}

// Exact is the spread of a count, which a repetition would not change.
func Exact(value float64) Spread { return Spread{value, value, value, value, value} }

// Spread is zero for an empty series.
func (s Series) Spread() Spread {
	n := len(s)
	if n == 0 {
		return Spread{}
	}
	sorted := slices.Sorted(slices.Values(s))
	k := outliers(n)
	return Spread{(sorted[(n-1)/2] + sorted[n/2]) / 2, sorted[0], sorted[n-1], sorted[k], sorted[n-1-k]}
}

// outliers is how many of n values can be dropped from one end while the
// median lies beyond the rest at most 5% of the time: a binomial tail.
func outliers(n int) int {
	logChance, tail := -float64(n)*math.Ln2, 0.0
	for k := 0; ; k++ {
		if tail += math.Exp(logChance); tail > 0.05 {
			return max(0, k-1)
		}
		logChance += math.Log(float64(n-k) / float64(k+1))
	}
}

// String gives the median, and its range unless that is a point.
func (s Spread) String() string {
	if s.Low == s.High {
		return fmt.Sprintf("%.3f", s.Median)
	}
	return fmt.Sprintf("%.3f [%.2f–%.2f]", s.Median, s.Low, s.High)
}

package model

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// Bins is a set-associative store with LRU replacement. Each ball, a line read
// or written, falls into a random bin. The store overflows when it must drop a
// written one.
//
// A bin that got k balls has dropped its first k−Ways, so it survives with the
// chance w(k) = (1−writeProb)^max(0, k−Ways). With G(x) = Σ w(k)·xᵏ/k!, all
// bins survive I balls with the chance I!/Countᴵ times the coefficient of xᴵ
// in G(x)^Count.
type Bins struct{ Count, Ways int }

// SurvivalCurve returns the exact chance of no overflow after 0 to balls balls.
func (b Bins) SurvivalCurve(balls int, writeProb float64) []float64 {
	// Coefficients are kept as logarithms, since the counts behind them pass
	// 10³⁰⁸ at 64 bins and 171 balls.
	one := make([]float64, balls+1)
	for k := range one {
		one[k] = b.logCoefficient(k, writeProb)
	}
	all := []float64{0}
	for n := b.Count; n > 0; n >>= 1 {
		if n&1 != 0 {
			all = logProduct(one, all)
		}
		if n > 1 {
			one = logProduct(one, one)
		}
	}
	for i := range all {
		all[i] = min(1, math.Exp(all[i]+logFactorial(i)-float64(i)*math.Log(float64(b.Count))))
	}
	return all
}

func (b Bins) logCoefficient(k int, writeProb float64) float64 {
	if k <= b.Ways {
		return -logFactorial(k)
	}
	return float64(k-b.Ways)*math.Log1p(-writeProb) - logFactorial(k)
}

func logFactorial(n int) float64 {
	v, _ := math.Lgamma(float64(n) + 1)
	return v
}

// logProduct multiplies two power series, up to the length of the first.
func logProduct(a, b []float64) []float64 {
	product, terms := make([]float64, len(a)), make([]float64, len(b))
	for n := range product {
		terms = terms[:min(n+1, len(b))]
		for j := range terms {
			terms[j] = a[n-j] + b[j]
		}
		product[n] = floats.LogSumExp(terms)
	}
	return product
}

// bisect returns the point between lo and hi at which reached turns true.
func bisect(lo, hi float64, reached func(float64) bool) float64 {
	for range 64 {
		if mid := (lo + hi) / 2; reached(mid) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return hi
}

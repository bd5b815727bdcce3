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

// exactBalls is how far the quadratic, exact method is used.
const exactBalls = 1024

// Overflow returns the chance that the store overflows within so many balls.
func (b Bins) Overflow(balls int, writeProb float64) float64 {
	switch {
	case balls <= b.Ways || writeProb == 0:
		return 0
	case balls <= exactBalls:
		return 1 - b.SurvivalCurve(balls, writeProb)[balls]
	case writeProb == 1 && balls >= b.Count*b.Ways:
		return 1
	}
	return max(0, -math.Expm1(b.logSurvivalBySaddlePoint(balls, writeProb)))
}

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

// ScaledSurvivalCurve is the paper's approximation of [Bins.SurvivalCurve]: the
// hazard of a run of writes, times the write probability.
func (b Bins) ScaledSurvivalCurve(balls int, writeProb float64) []float64 {
	writes, curve := b.SurvivalCurve(balls, 1), make([]float64, balls+1)
	curve[0] = 1
	for i := 1; i <= balls; i++ {
		hazard := 1.0
		if writes[i-1] > 0 {
			hazard = 1 - writes[i]/writes[i-1]
		}
		curve[i] = curve[i-1] * (1 - writeProb*hazard)
	}
	return curve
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

// logSurvivalBySaddlePoint takes the coefficient at the x where a bin, weighted
// by w(k)·xᵏ/k!, holds the mean load. Its cost does not grow with Count.
func (b Bins) logSurvivalBySaddlePoint(balls int, writeProb float64) float64 {
	load := float64(balls) / float64(b.Count)
	terms := make([]float64, b.Ways+int(load+12*math.Sqrt(load))+40)
	tilt := func(logX float64) (logG, mean, variance float64) {
		for k := range terms {
			terms[k] = b.logCoefficient(k, writeProb) + float64(k)*logX
		}
		logG = floats.LogSumExp(terms)
		for k, term := range terms {
			mean += float64(k) * math.Exp(term-logG)
		}
		for k, term := range terms {
			variance += (float64(k) - mean) * (float64(k) - mean) * math.Exp(term-logG)
		}
		return logG, mean, variance
	}
	logX := bisect(math.Log(load)-1, math.Log(load)+50, func(logX float64) bool {
		_, mean, _ := tilt(logX)
		return mean >= load
	})
	logG, _, variance := tilt(logX)
	return float64(b.Count)*(logG+load*(math.Log(load)-logX-1)) + math.Log(load/variance)/2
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

package chart

import (
	"math"
	"strconv"
)

// Axis describes one dimension. A linear axis always includes zero.
type Axis struct {
	Label string
	Log   bool
}

func (a Axis) shows(v float64) bool {
	return !math.IsNaN(v) && !math.IsInf(v, 0) && (!a.Log || v > 0)
}

// scale maps values between its first and last tick onto pixels.
type scale struct {
	log      bool
	ticks    []float64
	from, to float64
}

func (a Axis) fit(values []float64, from, to float64) scale {
	lo, hi := math.Inf(1), math.Inf(-1)
	for _, v := range values {
		if a.shows(v) {
			lo, hi = min(lo, v), max(hi, v)
		}
	}
	if lo > hi {
		lo, hi = 1, 1
	}
	if a.Log {
		return scale{true, logTicks(lo, hi), from, to}
	}
	return scale{false, linearTicks(min(lo, 0), max(hi, 0)), from, to}
}

func linearTicks(lo, hi float64) []float64 {
	if lo == hi {
		hi = 1
	}
	rough := (hi - lo) / 6
	decade := math.Pow(10, math.Floor(math.Log10(rough)))
	step := 10 * decade
	for _, m := range []float64{5, 2, 1} {
		if m*decade >= rough {
			step = m * decade
		}
	}
	var ticks []float64
	for i := math.Floor(lo / step); i <= math.Ceil(hi/step); i++ {
		ticks = append(ticks, i*step)
	}
	return ticks
}

func logTicks(lo, hi float64) []float64 {
	multiples := []float64{1}
	if hi/lo < 500 {
		multiples = []float64{1, 2, 5}
	}
	var ticks []float64
	for e := int(math.Floor(math.Log10(lo))) - 1; ; e++ {
		for _, m := range multiples {
			tick := m * math.Pow10(e)
			if tick <= lo {
				ticks = ticks[:0]
			}
			ticks = append(ticks, tick)
			if tick >= hi && len(ticks) > 1 {
				return ticks
			}
		}
	}
}

func (s scale) at(v float64) float64 {
	lo, hi := s.ticks[0], s.ticks[len(s.ticks)-1]
	if s.log {
		v, lo, hi = math.Log(v), math.Log(lo), math.Log(hi)
	}
	return s.from + (v-lo)/(hi-lo)*(s.to-s.from)
}

// Compact prints a number to three significant digits, with k, M or G.
func Compact(v float64) string {
	suffix := ""
	for _, next := range []string{"k", "M", "G"} {
		if math.Abs(v) < 999.5 {
			break
		}
		v, suffix = v/1000, next
	}
	return strconv.FormatFloat(v, 'g', 3, 64) + suffix
}

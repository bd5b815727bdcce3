package workload

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Distribution is a weighted mix of integer ranges, each uniform or log-uniform.
// Its zero value is always zero. A pointer to it is a flag value.
type Distribution struct {
	ranges []weightedRange
}

type weightedRange struct {
	min, max int
	weight   float64
	// logSpan is ln((max+1)/min) in a log-uniform range, and otherwise zero.
	logSpan float64
	// below is the cumulative probability, scaled to 2³².
	below uint64
}

// Fixed returns the distribution that always yields n.
func Fixed(n int) Distribution { return Uniform(n, n) }

// Uniform returns the uniform distribution from lo to hi inclusive.
func Uniform(lo, hi int) Distribution {
	return Distribution{[]weightedRange{{min: lo, max: hi, weight: 1, below: 1 << 32}}}
}

// LogUniform returns the distribution from lo to hi in which every doubling is
// equally likely. lo must be positive.
func LogUniform(lo, hi int) Distribution {
	d := Uniform(lo, hi)
	d.ranges[0].logSpan = logSpan(lo, hi)
	return d
}

func logSpan(lo, hi int) float64 { return math.Log(float64(hi+1) / float64(lo)) }

// ParseDistribution reads "N", "MIN-MAX", the log-uniform "MIN~MAX", or a
// comma-separated list of those, each followed by ":WEIGHT". Numbers may end in
// k or m.
func ParseDistribution(text string) (Distribution, error) {
	return parseDistribution(text, parseAmount)
}

func parseDistribution(text string, parseAmount func(string) (int, error)) (Distribution, error) {
	var d Distribution
	var total float64
	parts := strings.Split(text, ",")
	for _, part := range parts {
		// Insisting on weights keeps "1,000" from meaning "1 or 0".
		if len(parts) > 1 && !strings.Contains(part, ":") {
			return Distribution{}, fmt.Errorf("%q has no weight: write a list as 32:9,4k:1, and numbers without commas", part)
		}
		r, err := parseRange(part, parseAmount)
		if err != nil {
			return Distribution{}, fmt.Errorf("%q: %w", part, err)
		}
		total += r.weight
		d.ranges = append(d.ranges, r)
	}
	var sum float64
	for i := range d.ranges {
		sum += d.ranges[i].weight
		d.ranges[i].below = uint64(sum / total * (1 << 32))
	}
	return d, nil
}

func parseRange(text string, parseAmount func(string) (int, error)) (r weightedRange, err error) {
	span, weight, weighted := strings.Cut(text, ":")
	r.weight = 1
	if weighted {
		r.weight, err = strconv.ParseFloat(strings.TrimSpace(weight), 64)
		if err != nil || !(r.weight > 0 && r.weight <= 1e12) {
			return r, errors.New("the weight must be a positive number, up to 1e12")
		}
	}
	lo, hi, isLog := strings.Cut(span, "~")
	if !isLog {
		var isRange bool
		if lo, hi, isRange = strings.Cut(span, "-"); !isRange {
			hi = lo
		}
	}
	if r.min, err = parseAmount(lo); err != nil {
		return r, err
	}
	if r.max, err = parseAmount(hi); err != nil {
		return r, err
	}
	if r.min > r.max {
		return r, errors.New("write the smaller number first")
	}
	if isLog && r.min == 0 {
		return r, errors.New("a log-uniform range starts at 1 or more")
	}
	if isLog && r.min < r.max {
		r.logSpan = logSpan(r.min, r.max)
	}
	return r, nil
}

func parseAmount(text string) (int, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	unit := uint64(1)
	if digits, ok := strings.CutSuffix(text, "k"); ok {
		text, unit = digits, 1<<10
	} else if digits, ok := strings.CutSuffix(text, "m"); ok {
		text, unit = digits, 1<<20
	}
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil || n*unit > MaxValueSize {
		return 0, errors.New("want a whole number up to 1024m or a range, such as 32, 16k or 100-400")
	}
	return int(n * unit), nil
}

// parseSeconds takes a bare number for seconds.
func parseSeconds(text string) (int, error) {
	if !strings.ContainsAny(strings.ToLower(text), "smhd") {
		if n, err := parseAmount(text); err == nil {
			return n, nil
		}
	}
	text, unit := strings.ToLower(strings.TrimSpace(text)), time.Duration(1)
	if days, ok := strings.CutSuffix(text, "d"); ok {
		text, unit = days+"h", 24
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d > MaxValueSize*time.Second/unit || d*unit%time.Second != 0 {
		return 0, errors.New("want whole seconds, such as 60, 90s, 5m, 1h30m or 7d, or a range such as 1m-5m")
	}
	return int(d * unit / time.Second), nil
}

// lifetimes is a Distribution of seconds, as a flag's value.
type lifetimes struct{ *Distribution }

func (l lifetimes) Set(text string) (err error) {
	*l.Distribution, err = parseDistribution(text, parseSeconds)
	return err
}

// Pick maps 64 random bits to a sample.
func (d Distribution) Pick(random uint64) int {
	for i := range d.ranges {
		if r := &d.ranges[i]; random>>32 < r.below {
			if r.logSpan > 0 {
				return min(r.max, int(float64(r.min)*math.Exp(r.logSpan*float64(uint32(random))/(1<<32))))
			}
			return r.min + int(uint64(uint32(random))*uint64(r.max-r.min+1)>>32)
		}
	}
	return 0
}

// Min returns the smallest possible sample.
func (d Distribution) Min() int {
	least := d.Max()
	for _, r := range d.ranges {
		least = min(least, r.min)
	}
	return least
}

// Max returns the largest possible sample.
func (d Distribution) Max() int {
	most := 0
	for _, r := range d.ranges {
		most = max(most, r.max)
	}
	return most
}

// Mean returns the expected sample.
func (d Distribution) Mean() float64 {
	var mean float64
	var below uint64
	for _, r := range d.ranges {
		mean += float64(r.below-below) / (1 << 32) * r.mean()
		below = r.below
	}
	return mean
}

func (r weightedRange) mean() float64 {
	if r.logSpan > 0 {
		// Rounding down takes off about a half.
		return float64(r.max+1-r.min)/r.logSpan - 0.5
	}
	return (float64(r.min) + float64(r.max)) / 2
}

// String returns the form that [ParseDistribution] reads.
func (d Distribution) String() string {
	if len(d.ranges) == 0 {
		return "0"
	}
	parts := make([]string, len(d.ranges))
	for i, r := range d.ranges {
		parts[i] = strconv.Itoa(r.min)
		if r.logSpan > 0 {
			parts[i] += "~" + strconv.Itoa(r.max)
		} else if r.max > r.min {
			parts[i] += "-" + strconv.Itoa(r.max)
		}
		if len(d.ranges) > 1 {
			parts[i] += ":" + strconv.FormatFloat(r.weight, 'g', -1, 64)
		}
	}
	return strings.Join(parts, ",")
}

// Set implements pflag.Value.
func (d *Distribution) Set(text string) (err error) {
	*d, err = ParseDistribution(text)
	return err
}

// Type implements pflag.Value.
func (d *Distribution) Type() string { return "dist" }

// MarshalText implements encoding.TextMarshaler.
func (d Distribution) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Distribution) UnmarshalText(text []byte) error { return d.Set(string(text)) }

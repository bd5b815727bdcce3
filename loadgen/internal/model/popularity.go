package model

import "math"

// Popularity is the chance of each key being the next one asked for. Keys of
// nearly the same rank share a band, so a sum over billions has some 600 terms.
type Popularity struct {
	keys  float64
	bands []band // the most popular first
}

type band struct{ keys, chance float64 }

// Zipf returns the popularity of so many keys; an exponent of 0 is uniform.
func Zipf(keys int, exponent float64) Popularity {
	p, total := Popularity{keys: float64(keys)}, 0.0
	for first := 1.0; first <= p.keys; {
		width := min(max(1, math.Floor(first/32)), p.keys-first+1)
		b := band{width, math.Pow(first+(width-1)/2, -exponent)}
		p.bands, total, first = append(p.bands, b), total+b.keys*b.chance, first+width
	}
	for i := range p.bands {
		p.bands[i].chance /= total
	}
	return p
}

// sum adds up f of every key's chance.
func (p Popularity) sum(f func(chance float64) float64) (total float64) {
	for _, b := range p.bands {
		total += b.keys * f(b.chance)
	}
	return total
}

// Collision returns the chance that two requests are for the same key.
func (p Popularity) Collision() float64 {
	return p.sum(func(chance float64) float64 { return chance * chance })
}

// Distinct returns how many different keys so many requests are for.
func (p Popularity) Distinct(requests float64) float64 {
	return p.sum(func(chance float64) float64 { return -math.Expm1(-chance * requests) })
}

// HitRatio returns the steady share of requests that find their key in an S3-FIFO
// cache of so many items, where only a write brings a key in.
//
// It extends Che's approximation to two queues. A new key waits on probation for
// a fixed number of requests. It goes on to the main queue if it is used
// meanwhile, or written again while its ghost lasts, and leaves that after
// another fixed number without a use. The two numbers are whatever fills the queues.
func (p Popularity) HitRatio(items, writeShare float64) float64 {
	if items >= p.keys || writeShare == 0 {
		return min(1, items/p.keys)
	}
	const probationShare, ghostShare = 0.1, 0.5
	// shares returns the parts of its time that a key spends in each queue.
	shares := func(chance, trial, stay float64) (probation, main float64) {
		unused := math.Exp(-chance * trial)
		promoted := 1 - unused*math.Exp(-chance*writeShare*trial*ghostShare/probationShare)
		// These are in requests for the key, from one probation to the next.
		probation, main = chance*trial, promoted*math.Expm1(min(chance*stay, 500))
		cycle := max(probation+main+(unused+promoted)/writeShare, math.SmallestNonzeroFloat64)
		return probation / cycle, main / cycle
	}
	fill := func(want float64, held func(chance, requests float64) float64) float64 {
		return math.Exp(bisect(-20, 60, func(log float64) bool {
			requests := math.Exp(log)
			return p.sum(func(chance float64) float64 { return held(chance, requests) }) >= want
		}))
	}
	var trial, stay float64
	for range 12 { // each number changes little with the other
		trial = fill(probationShare*items, func(chance, trial float64) float64 {
			probation, _ := shares(chance, trial, stay)
			return probation
		})
		stay = fill(items, func(chance, stay float64) float64 {
			probation, main := shares(chance, trial, stay)
			return probation + main
		})
	}
	return min(1, p.sum(func(chance float64) float64 {
		probation, main := shares(chance, trial, stay)
		return chance * (probation + main)
	}))
}

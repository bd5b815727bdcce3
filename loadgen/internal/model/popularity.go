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

// HitRatio returns the steady share of requests that find their key in an LRU
// cache of so many items, where every request refreshes a key and only a write
// brings one in. It is Che's approximation: a key leaves after a fixed number of
// requests without one for it, and that number is whatever fills the cache.
func (p Popularity) HitRatio(items, writeShare float64) float64 {
	if items >= p.keys || writeShare == 0 {
		return min(1, items/p.keys)
	}
	present := func(chance, logStay float64) float64 {
		return 1 - 1/(1+writeShare*math.Expm1(chance*math.Exp(logStay)))
	}
	logStay := bisect(-20, 700, func(logStay float64) bool {
		return p.sum(func(chance float64) float64 { return present(chance, logStay) }) >= items
	})
	return min(1, p.sum(func(chance float64) float64 { return chance * present(chance, logStay) }))
}

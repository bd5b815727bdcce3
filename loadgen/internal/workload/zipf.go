package workload

import "math"

// zipf samples ranks exactly, in constant time, at any exponent. Ranks are
// grouped into bands over which the probability barely falls. An alias table,
// small enough to stay in the CPU's cache, picks a band as if all its ranks
// were as likely as its first; a rejection step removes that excess.
type zipf struct {
	alpha float64
	bands []band
}

type band struct {
	first, width uint64 // ranks count from 1
	// keep is the chance of staying in this band rather than moving to alias,
	// and sure the acceptance chance of its last rank; both are scaled to 2³².
	keep, sure uint64
	alias      int
}

// A band is at most 1/bandFineness as wide as its first rank.
const bandFineness = 64

func newZipf(n uint64, alpha float64) *zipf {
	z := &zipf{alpha: alpha}
	var weights []float64
	for first := uint64(1); first <= n; {
		width := min(max(1, first/bandFineness), n-first+1)
		sure := uint64(z.acceptance(first, first+width-1))
		z.bands = append(z.bands, band{first: first, width: width, keep: 1 << 32, sure: sure})
		weights = append(weights, float64(width)*math.Pow(float64(first), -alpha))
		first += width
	}
	z.linkAliases(weights)
	return z
}

func (z *zipf) acceptance(first, rank uint64) float64 {
	return math.Pow(float64(first)/float64(rank), z.alpha) * (1 << 32)
}

// linkAliases is Vose's construction.
func (z *zipf) linkAliases(weights []float64) {
	var total float64
	for _, w := range weights {
		total += w
	}
	var light, heavy []int
	for i := range weights {
		weights[i] *= float64(len(weights)) / total
		if weights[i] < 1 {
			light = append(light, i)
		} else {
			heavy = append(heavy, i)
		}
	}
	for len(light) > 0 && len(heavy) > 0 {
		l, h := light[0], heavy[0]
		light = light[1:]
		z.bands[l].keep, z.bands[l].alias = uint64(weights[l]*(1<<32)), h
		if weights[h] -= 1 - weights[l]; weights[h] < 1 {
			light, heavy = append(light, h), heavy[1:]
		}
	}
}

// sample returns a rank counted from zero.
func (z *zipf) sample(r *random) uint64 {
	for {
		x, y := r.next(), r.next()
		b := &z.bands[(x>>32)*uint64(len(z.bands))>>32]
		if uint64(uint32(x)) >= b.keep {
			b = &z.bands[b.alias]
		}
		rank := b.first + (y>>32)*b.width>>32
		if u := uint64(uint32(y)); u < b.sure || float64(u) < z.acceptance(b.first, rank) {
			return rank - 1
		}
	}
}

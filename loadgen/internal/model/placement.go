package model

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// Placement is a cache in which a key's hash picks a partition and two sets of
// its index. Sizes are those of one partition.
type Placement struct {
	Partitions int
	Sets       float64
	Ways       int
	// FirstSetLoad is the load below which a key goes to its first set. From there
	// on it goes to the emptier of the two; if both are full, one resident may
	// move to its own other set.
	FirstSetLoad int
	MaxItems     float64 // the index's limit
	Arena        float64 // bytes
	// SpillShare is how much of an arena must be free for it to take in the item
	// of a partition whose own arena is full.
	SpillShare float64
	// One cleaning evicts CleanItems, or fewer if they free CleanBytes to spare.
	CleanItems, CleanBytes float64
}

// Footprint is the distribution of the bytes that an item takes in an arena.
type Footprint struct{ Mean, Variance float64 }

// Occupancy is what becomes of distinct keys that are each stored once.
type Occupancy struct {
	Held, Evicted float64
	IndexBound    bool // the index is full before the arenas are
}

// Fill predicts the occupancy after storing so many keys.
func (p Placement) Fill(keys float64, f Footprint) Occupancy {
	parts := float64(p.Partitions)
	mean := keys / parts
	countVariance := mean * (1 - 1/parts)
	sizeVariance := f.Variance / (f.Mean * f.Mean) // in items², for each item

	// An arena's last bytes are too few for an item.
	arenaItems := math.Floor(p.Arena / f.Mean)
	if f.Variance > 0 {
		arenaItems = max(0, p.Arena/f.Mean-(1+sizeVariance)/2)
	}
	o := Occupancy{IndexBound: p.MaxItems < arenaItems}

	// Bytes can spill to other partitions until all are nearly full. Slots cannot.
	spillItems := min(arenaItems, p.Arena*(1-p.SpillShare)/f.Mean)
	pooled, _ := excess(keys, keys*sizeVariance, parts*spillItems)
	byArena, arenaFull := excess(mean, countVariance+mean*sizeVariance, arenaItems)
	if pooled < parts*byArena {
		arenaFull *= pooled / (parts * byArena)
		byArena = pooled / parts
	}
	// A full partition swings between full and just cleaned. Large items ask for
	// more room and free more than is asked, but room enough to spill into is taken.
	cleaned := min(p.CleanItems, math.Ceil(1+p.CleanBytes/f.Mean)) + sizeVariance
	if p.Partitions > 1 {
		cleaned = min(cleaned, math.Ceil(p.Arena*p.SpillShare/f.Mean))
	}
	byArena += arenaFull * max(0, cleaned-1) / 2
	byIndex, indexFull := excess(mean, countVariance, p.MaxItems)
	byIndex += indexFull * (p.CleanItems - 1) / 2

	// A key without a place evicts too, but that only spares the cleaner one later.
	slots := p.Sets * float64(p.Ways)
	byPlacement := slots * p.Dropped(min(mean+math.Sqrt(countVariance), p.MaxItems, arenaItems)/slots)

	o.Evicted = min(keys, parts*max(byArena, byIndex, byPlacement))
	o.Held = keys - o.Evicted
	return o
}

// excess returns the mean of max(0, X−limit) for a normal X, and the chance that
// it is not zero.
func excess(mean, variance, limit float64) (amount, chance float64) {
	if variance == 0 {
		if mean > limit {
			return mean - limit, 1
		}
		return 0, 0
	}
	deviation := math.Sqrt(variance)
	z := (mean - limit) / deviation
	chance = math.Erfc(-z/math.Sqrt2) / 2
	return max(0, deviation*(z*chance+math.Exp(-z*z/2)/math.Sqrt(2*math.Pi))), chance
}

// Dropped returns the keys, per slot, that find no place while an index is
// offered load keys per slot. It follows mean values, which are as good as exact
// once there are a few hundred sets.
func (p Placement) Dropped(load float64) float64 {
	const steps = 1000
	x := index{Placement: p, share: make([]float64, p.Ways+1), residents: make([][]float64, p.Ways+1)}
	for k := range x.residents {
		x.residents[k] = make([]float64, p.Ways+1)
	}
	x.share[0] = 1
	var dropped float64
	for range steps {
		dropped += x.insert(load * float64(p.Ways) / steps)
	}
	return dropped / float64(p.Ways)
}

// index is the mean state of a partition's sets.
type index struct {
	Placement
	share []float64 // of sets, by load
	// residents counts keys per set, by the loads of their own set and their
	// other one. The other is fuller than most, as that is often why it lost, and
	// taking it for a random set would predict a tenth of the drops.
	residents [][]float64
}

// insert adds a small number of keys per set, and returns how many are dropped.
func (x *index) insert(keys float64) (dropped float64) {
	full := x.Ways
	lands := make([]float64, full+1) // by the load of the set that grows
	place := func(own, other int, keys float64) {
		lands[own] += keys
		x.residents[own+1][other] += keys
	}
	blocked := keys * x.share[full] * x.share[full]
	if movable := floats.Sum(x.residents[full][:full]); movable > 0 {
		dropped = blocked * math.Pow(x.residents[full][full]/(x.residents[full][full]+movable), float64(2*x.Ways))
		for other, n := range x.residents[full][:full] {
			moved := min(n, (blocked-dropped)*n/movable)
			x.residents[full][other] -= moved
			x.residents[full][full] += moved
			place(other, full, moved)
		}
	}
	for first, a := range x.share {
		for second, b := range x.share {
			if first >= x.FirstSetLoad && second < first {
				place(second, first, keys*a*b)
			} else if first < full {
				place(first, second, keys*a*b)
			}
		}
	}
	for k := full - 1; k >= 0; k-- {
		if x.share[k] > 0 {
			x.grow(k, min(1, lands[k]/x.share[k]))
		}
	}
	return dropped
}

// grow gives one more key to the given share of the sets with load k.
func (x *index) grow(k int, share float64) {
	shift := func(from, to *float64) { *from, *to = *from*(1-share), *to+*from*share }
	shift(&x.share[k], &x.share[k+1])
	for j := range x.residents {
		shift(&x.residents[k][j], &x.residents[k+1][j])
		shift(&x.residents[j][k], &x.residents[j][k+1])
	}
}

package model

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// Rounds describes the traffic in a round between the CPU and a device. The two
// conflict when the CPU writes a granule that the device's speculative work has
// touched. Snapshot reads are not speculative, so only writes count, on both sides.
type Rounds struct {
	Keys       Popularity
	WriteShare float64 // of operations
	// SetWrites is how many of the index's granules a write changes, out of Sets.
	// Each of the device's writes reads two.
	SetWrites, Sets float64
	// Contested is the share of keys that the device runs: 1 if it runs any, a
	// half if it keeps to those at home there. The rates count only such keys.
	Contested float64

	Window  float64 // seconds from the round's opening cut until the CPU is paused
	Sizes   []RoundSize
	Batches float64 // that a round's operations are launched in
	CPURate float64 // operations per second during the window
	// The CPU's operations come in jobs of Burst, which run for BurstTime seconds.
	Burst, BurstTime float64

	// CPUWrites, if it is known, replaces those four: how many writes the CPU makes
	// in a share of the rounds.
	CPUWrites []RoundSize

	// Neighbours is how many other items share a granule with an item.
	Neighbours float64
	Partitions int
	// Patience is how many losses in a row in one partition earn the device a
	// round without CPU writes. Zero is never.
	Patience int
}

// setReads is for the dense index of a full cache: a hit reads one set or two,
// and an insert more when both are full.
const setReads = 2

// RoundSize is how many operations the device runs in a share of the rounds. Many
// small rounds and a few large ones abort less often than rounds of their mean size.
type RoundSize struct{ Ops, Share float64 }

// Conflicts is the outcome of [Rounds].
type Conflicts struct {
	Aborted float64 // share of rounds that discard any work
	Lost    float64 // share of the device's speculative work that is discarded
}

// Neighbours returns how many other items share a granule with one, when items
// of the given size lie end to end at multiples of align.
func Neighbours(itemBytes, align, granule float64) (n float64) {
	for gap := 0.0; gap+align < granule; gap += itemBytes {
		n += 2 * (1 - (gap+align)/granule)
	}
	return n
}

// Predict averages over how many of the CPU's jobs meet a round, and over the
// hash seed, which decides where the popular keys live.
func (r Rounds) Predict() Conflicts {
	cpuWrites := r.cpuWrites()
	if r.WriteShare*r.Contested == 0 || len(r.Sizes) == 0 || len(cpuWrites) == 0 {
		return Conflicts{}
	}
	// A write that ships before a later batch runs does not conflict with it.
	batches := max(1, r.Batches)
	exposed := (batches + 1) / (2 * batches)

	var c Conflicts
	shares := r.partitionShares(max(1, int(float64(r.Partitions)*r.Contested)))
	hazards, losses, touches := make([]float64, len(shares)), make([]float64, len(shares)), make([]float64, len(shares))
	for _, size := range r.Sizes {
		deviceWrites := size.Ops * r.WriteShare
		for p, share := range shares {
			touches[p] -= size.Share * math.Expm1(-share*deviceWrites)
		}
		for _, cpu := range cpuWrites {
			r.hazards(deviceWrites, cpu.Ops*exposed, hazards)
			for p, h := range hazards {
				losses[p] -= size.Share * cpu.Share * math.Expm1(-h)
			}
			c.Aborted -= size.Share * cpu.Share * math.Expm1(-floats.Sum(hazards))
		}
	}
	for p, share := range shares {
		// Only a round that touched a partition has work to lose there.
		losses[p] = min(1, losses[p]/touches[p])
		c.Lost += share * losses[p]
	}
	open := 1 - r.fencedShare(losses)
	return Conflicts{min(1, c.Aborted) * open, min(1, c.Lost) * open}
}

func (r Rounds) cpuWrites() []RoundSize {
	writes := r.CPUWrites
	if mean := r.CPURate * r.Window * r.WriteShare; mean > 0 {
		jobs := r.CPURate / r.Burst * (r.Window + r.BurstTime)
		forPoisson(jobs, func(n, chance float64) { writes = append(writes, RoundSize{n * mean / jobs, chance}) })
	}
	return writes
}

// hazards sets, for each partition, −ln of its chance of no conflict. The most
// popular keys get a partition each, and the rest are spread evenly.
func (r Rounds) hazards(deviceWrites, cpuWrites float64, hazards []float64) {
	touched := func(writes, chance float64) float64 { return -math.Expm1(-writes * chance) }
	hazard := func(conflict float64) float64 { return -math.Log1p(-min(conflict, 1-1e-12)) }
	var spread, byDevice, byCPU float64
	clear(hazards)
	for rank, b := range r.Keys.bands {
		device, cpu := touched(deviceWrites, b.chance/r.Contested), touched(cpuWrites, b.chance/r.Contested)
		byDevice, byCPU = byDevice+r.Contested*b.keys*device, byCPU+r.Contested*b.keys*cpu
		if h := b.keys * hazard(r.Contested*device*cpu); rank < len(hazards) {
			hazards[rank] = h
		} else {
			spread += h
		}
	}
	parts := float64(len(hazards))
	spread += byDevice * byCPU * min(1, r.Neighbours/(r.Contested*r.Keys.keys))
	if sets := r.Sets * r.Contested; r.SetWrites > 0 {
		spread += sets * hazard(touched(byDevice, setReads/sets)*touched(cpuWrites, r.SetWrites/sets))
	}
	for p := range hazards {
		hazards[p] += spread / parts
	}
}

// partitionShares returns the share of requests that each partition gets.
func (r Rounds) partitionShares(partitions int) []float64 {
	shares, rest := make([]float64, partitions), 1.0
	for p, b := range r.Keys.bands[:min(partitions, len(r.Keys.bands))] {
		shares[p] = b.keys * b.chance
		rest -= shares[p]
	}
	for p := range shares {
		shares[p] += max(rest, 1e-12) / float64(partitions)
	}
	return shares
}

// fencedShare returns the share of rounds that the device cannot lose: one after
// each run of Patience losses in any partition.
func (r Rounds) fencedShare(losses []float64) float64 {
	if r.Patience == 0 {
		return 0
	}
	var rate float64 // at which runs end, beyond the rounds that the shortest takes
	for _, q := range losses {
		wait := 0.0
		for i := 1; i <= r.Patience; i++ {
			wait += math.Pow(q, -float64(i)) - 1
		}
		rate += 1 / wait
	}
	return 1 / (1 + float64(r.Patience) + 1/rate)
}

// forPoisson visits the likely values of a Poisson variable, in strides when
// there are many.
func forPoisson(mean float64, visit func(n, chance float64)) {
	deviation := math.Sqrt(mean)
	stride := max(1, math.Floor(deviation/2))
	for n := max(0, math.Floor(mean-6*deviation)); n <= mean+6*deviation+6; n += stride {
		visit(n, stride*math.Exp(n*math.Log(mean)-mean-logFactorial(int(n))))
	}
}

package model_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// drops plays the placement. Each set lists its residents' other sets.
func drops(sets, keys int) (dropped float64) {
	const ways, firstSetLoad = 8, 6
	random, index := rand.New(rand.NewPCG(1, 0)), make([][]int, sets)
	displace := func(set, other int) bool {
		way := slices.IndexFunc(index[set], func(to int) bool { return len(index[to]) < ways })
		if way >= 0 {
			to := index[set][way]
			index[to], index[set][way] = append(index[to], set), other
		}
		return way >= 0
	}
	for range keys {
		a, b := random.IntN(sets), random.IntN(sets)
		if len(index[a]) >= firstSetLoad && len(index[b]) < len(index[a]) {
			a, b = b, a
		}
		if len(index[a]) < ways {
			index[a] = append(index[a], b)
		} else if !displace(a, b) && !displace(b, a) {
			dropped++
		}
	}
	return dropped
}

func TestDroppedMatchesSimulation(t *testing.T) {
	const sets = 1 << 16
	p := model.Placement{Ways: 8, FirstSetLoad: 6}
	for _, load := range []float64{0.75, 0.9375, 0.97, 1} {
		got, want := 8*sets*p.Dropped(load), drops(sets, int(8*sets*load))
		t.Logf("load %g: predicted %.1f, simulated %.0f", load, got, want)
		near(t, "dropped keys", got, want, 0.5+want/2)
	}
}

func TestFillHasTwoLimits(t *testing.T) {
	p := model.Placement{
		Partitions: 8, Sets: 1 << 14, Ways: 8, FirstSetLoad: 6, MaxItems: 120_000,
		Arena: 8e6, SpillShare: 1.0 / 32, CleanItems: 1,
	}
	if o := p.Fill(2e6, model.Footprint{Mean: 100}); o.IndexBound || math.Round(o.Held) != 640_000 {
		t.Errorf("large items: %+v", o)
	}
	if o := p.Fill(2e6, model.Footprint{Mean: 20}); !o.IndexBound || math.Round(o.Held) != 960_000 {
		t.Errorf("small items: %+v", o)
	}
	// Some partitions get more than their 80 items, and spill.
	if o := p.Fill(600, model.Footprint{Mean: 1e5}); o.Evicted > 1e-9 {
		t.Errorf("few items: %+v", o)
	}
}

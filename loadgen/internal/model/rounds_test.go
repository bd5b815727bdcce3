package model_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

type roundsCase struct {
	keys               int
	zipf               float64
	itemBytes, granule int
	model.Rounds
}

// play runs rounds of one batch on items that lie end to end in their partitions.
// It lays the keys out afresh now and then, as a new hash seed would.
func (c roundsCase) play(t *testing.T, rounds int) (aborted float64) {
	spec := workload.Default()
	spec.Keys, spec.Zipf = c.keys, c.zipf
	source, err := workload.NewSource(spec)
	if err != nil {
		t.Fatal(err)
	}
	keys, random := source.Stream(0), rand.New(rand.NewPCG(1, 0))
	type granule struct{ partition, index int }
	contested := int(c.Contested * float64(c.Partitions))
	var places []int
	write := func(setVisits float64, visit func(granule)) {
		if random.Float64() >= c.WriteShare {
			return
		}
		place := places[keys.NextKey()]
		for place%c.Partitions >= contested {
			place = places[keys.NextKey()]
		}
		partition, offset := place%c.Partitions, place/c.Partitions*c.itemBytes
		for g := offset / c.granule; g <= (offset+c.itemBytes-1)/c.granule; g++ {
			visit(granule{partition, g})
		}
		for ; c.Sets > 0 && random.Float64() < setVisits; setVisits-- {
			visit(granule{partition, -1 - random.IntN(int(c.Sets)/c.Partitions)})
		}
	}
	jobs := distuv.Poisson{Lambda: c.CPURate / c.Burst * (c.Window + c.BurstTime), Src: random}
	losses, fenced := make([]int, c.Partitions), false
	for round := range rounds {
		if round%100 == 0 {
			places = random.Perm(c.keys)
		}
		if fenced {
			clear(losses)
			fenced = false
			continue
		}
		touched, lost := map[granule]bool{}, map[int]bool{}
		size := c.Sizes[0]
		if random.Float64() >= size.Share {
			size = c.Sizes[1]
		}
		for range int(size.Ops) {
			write(2, func(g granule) { touched[g], lost[g.partition] = true, false })
		}
		for range int(jobs.Rand()) {
			start := random.Float64()*(c.Window+c.BurstTime) - c.BurstTime
			for i := range int(c.Burst) {
				if at := start + c.BurstTime*float64(i)/c.Burst; at >= 0 && at < c.Window {
					write(c.SetWrites, func(g granule) {
						if touched[g] {
							lost[g.partition] = true
						}
					})
				}
			}
		}
		conflict := 0.0
		for p, wasLost := range lost {
			if losses[p]++; wasLost {
				conflict, fenced = 1, fenced || losses[p] == c.Patience
			} else {
				losses[p] = 0
			}
		}
		aborted += conflict
	}
	return aborted / float64(rounds)
}

func TestRoundsMatchSimulation(t *testing.T) {
	for name, change := range map[string]func(*roundsCase){
		"uniform":       func(*roundsCase) {},
		"skewed":        func(c *roundsCase) { c.zipf, c.WriteShare = 0.99, 0.1 },
		"long round":    func(c *roundsCase) { c.Window *= 4 },
		"odd items":     func(c *roundsCase) { c.itemBytes = 52 },
		"large granule": func(c *roundsCase) { c.granule, c.WriteShare = 1024, 0.15 },
		"inserts":       func(c *roundsCase) { c.SetWrites, c.Sets, c.WriteShare = 1.2, 1024, 0.2 },
		"half the keys": func(c *roundsCase) { c.Contested, c.zipf, c.WriteShare = 0.5, 0.8, 0.15 },
		"bursts":        func(c *roundsCase) { c.zipf, c.Burst, c.BurstTime, c.CPURate = 0.9, 128, 4e-5, 4e5 },
		"two sizes":     func(c *roundsCase) { c.Sizes = []model.RoundSize{{Ops: 16, Share: 0.8}, {Ops: 1024, Share: 0.2}} },
		"fenced":        func(c *roundsCase) { c.zipf, c.Patience = 1.2, 4 },
	} {
		t.Run(name, func(t *testing.T) {
			c := roundsCase{keys: 8192, itemBytes: 64, granule: 64, Rounds: model.Rounds{
				WriteShare: 0.5, Contested: 1, Window: 1e-4, Sizes: []model.RoundSize{{Ops: 64, Share: 1}}, Batches: 1, CPURate: 1e6, Burst: 1, Partitions: 8,
			}}
			change(&c)
			c.Keys = model.Zipf(c.keys, c.zipf)
			c.Neighbours = model.Neighbours(float64(c.itemBytes), float64(c.itemBytes&-c.itemBytes), float64(c.granule))
			want := c.play(t, 4000)
			if want < 0.1 || want > 0.9 {
				t.Fatalf("%g of rounds abort, which tests little", want)
			}
			near(t, "share of rounds aborted", c.Predict().Aborted, want, 0.04)
		})
	}
}

func TestReadsNeverConflict(t *testing.T) {
	r := model.Rounds{Keys: model.Zipf(1, 0), Contested: 1, Window: 1, Sizes: []model.RoundSize{{Ops: 1e3, Share: 1}}, CPURate: 1e6, Burst: 1, Partitions: 8}
	if c := r.Predict(); c != (model.Conflicts{}) {
		t.Errorf("%+v", c)
	}
	r.WriteShare = 1
	near(t, "share of writing rounds aborted", r.Predict().Aborted, 1, 1e-6)
}

func TestBandsStandForTheirKeys(t *testing.T) {
	const keys = 200_000
	for _, exponent := range []float64{0, 0.5, 0.99, 2} {
		var total, squares, distinct float64
		for k := range keys {
			total += math.Pow(float64(k+1), -exponent)
		}
		for k := range keys {
			chance := math.Pow(float64(k+1), -exponent) / total
			squares, distinct = squares+chance*chance, distinct+1-math.Pow(1-chance, keys)
		}
		p := model.Zipf(keys, exponent)
		near(t, "collision ratio", p.Collision()/squares, 1, 1e-3)
		near(t, "distinct ratio", p.Distinct(keys)/distinct, 1, 1e-3)
	}
}

package plan

import (
	"cmp"
	"fmt"
	"math"
	"sort"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// Memory is what a cache of the planned size holds.
type Memory struct {
	// NeededMiB is the least -m that evicts nothing, or 0 if no one server's does.
	NeededMiB int `json:"needed_mib"`
	// TotalMiB bounds the peak resident size, all replicas included.
	TotalMiB int `json:"total_mib"`
	Replicas int `json:"replicas"`
	// LiveKeys is all keys, or fewer where they expire faster than they are asked for.
	LiveKeys  float64 `json:"live_keys"`
	ItemBytes float64 `json:"item_bytes"`
	// IndexBound says that slots run out before bytes do.
	IndexBound bool    `json:"index_bound"`
	Held       float64 `json:"items_held"`
	// FillEvictions is for storing each live key once.
	FillEvictions      float64 `json:"fill_evictions"`
	EvictionsPerSecond float64 `json:"evictions_per_second"`
	// MissShare is the share of requests that do not find their key for want of room.
	MissShare float64 `json:"miss_share"`
}

// negligible is the expected number of evictions that counts as none.
const negligible = 0.01

// boundConnections is how many busy connections the server's bound on its
// resident size allows for.
const boundConnections = 100

// planMemory fills in p.Memory, but for the eviction rate, and the -m if it is open.
func (p *Plan) planMemory() (err error) {
	o, m, f := &p.Settings, &p.Memory, footprint(p.Settings.Workload)
	m.LiveKeys, m.ItemBytes = p.liveKeys(), f.Mean
	if m.NeededMiB, err = o.neededMiB(m.LiveKeys, f); err != nil {
		return err
	}
	if o.MemoryMiB = cmp.Or(o.MemoryMiB, m.NeededMiB); o.MemoryMiB == 0 {
		return fmt.Errorf("%.0f items of %.0f bytes do not fit the largest -m, %d: divide --keys among several servers, or give --memory-limit to plan with evictions",
			m.LiveKeys, f.Mean, mostMiB)
	}
	if p.placement, err = o.placement(o.MemoryMiB); err != nil {
		return err
	}
	filled := p.placement.Fill(m.LiveKeys, f)
	m.Held, m.FillEvictions, m.IndexBound = filled.Held, filled.Evicted, filled.IndexBound
	if filled.Evicted >= 1 {
		m.MissShare = 1 - p.keys.HitRatio(filled.Held, o.writeShare())
	}
	if m.Replicas = 1; o.hasDevice() {
		m.Replicas = 2
	}
	m.TotalMiB = (11*m.Replicas*o.MemoryMiB+9)/10 + 36
	return nil
}

// liveKeys counts the keys asked for within the longest lifetime. That is an
// upper bound, and it also covers clients that set a key whenever they miss it.
func (p *Plan) liveKeys() float64 {
	o := p.Settings
	if o.Rate == 0 || o.Workload.TTL.Min() == 0 {
		return float64(o.Workload.Keys)
	}
	return p.keys.Distinct(o.Rate * o.keysPerRequest() * float64(o.Workload.TTL.Max()))
}

func (o Options) neededMiB(keys float64, f model.Footprint) (needed int, err error) {
	// An item that expires or changes its size leaves dead bytes behind.
	usable := 1.0
	if !fixedSizes(o.Workload) || o.Workload.TTL.Max() > 0 {
		usable -= deadShare
	}
	largest := float64(itemBytes(o.Workload.KeySize.Max(), o.Workload.ValueSize.Max()))
	least := max(o.leastMiB(), int(math.Min(keys*f.Mean/mib, mostMiB)))
	fits := func(memoryMiB int) bool {
		p, probeErr := o.placement(memoryMiB)
		err = cmp.Or(err, probeErr)
		p.Arena *= usable
		return err != nil || p.Arena >= largest && p.Fill(keys, f).Evicted < negligible
	}
	most := least
	for most <= mostMiB && !fits(most) {
		least, most = most+1, min(2*most, mostMiB+1)
	}
	needed = least + sort.Search(most-least, func(more int) bool { return fits(least + more) })
	if needed > mostMiB {
		return 0, err
	}
	return needed, err
}

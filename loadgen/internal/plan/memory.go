package plan

import (
	"cmp"
	"fmt"
	"sort"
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
	// LeastHeld is Held if the device stores every item. Its share is seldom known.
	LeastHeld float64 `json:"items_held_least"`
	// FillEvictions is for storing each live key once.
	FillEvictions      float64 `json:"fill_evictions"`
	EvictionsPerSecond float64 `json:"evictions_per_second"`
	// MissShare is the share of requests that do not find their key for want of room.
	MissShare float64 `json:"miss_share"`
}

// boundConnections is how many busy connections the server's bound on its
// resident size allows for.
const boundConnections = 100

// planMemory fills in p.Memory, but for the eviction rate, and the -m if it is open.
func (p *Plan) planMemory() error {
	o, m, f := &p.Settings, &p.Memory, p.Settings.footprint()
	m.LiveKeys, m.ItemBytes = p.liveKeys(), f.item
	m.NeededMiB = o.neededMiB(m.LiveKeys, f)
	if o.MemoryMiB = cmp.Or(o.MemoryMiB, m.NeededMiB); o.MemoryMiB == 0 {
		return fmt.Errorf("%.0f items of %.0f bytes do not fit the largest -m, %d: divide --keys among several servers, or give --memory-limit to plan with evictions",
			m.LiveKeys, f.Mean, mostMiB)
	}
	p.placement, p.itemSpan = o.placement(o.MemoryMiB), f.inSegment
	filled := p.placement.Fill(m.LiveKeys, f.Footprint)
	if filled.Evicted >= 1 && o.Workload.Resize {
		// A segment lives until it is a quarter dead, or is the oldest.
		overwritten := p.keys.HitRatio(filled.Held, o.writeShare())
		filled = p.placement.Fill(m.LiveKeys, f.withDead(min(overwritten, fullDeadShare)/2))
	}
	p.sets, m.LeastHeld = filled.Sets, filled.Held
	if o.hasDevice() && filled.Evicted >= 1 {
		m.LeastHeld = min(filled.Held, p.placement.Fill(m.LiveKeys, f.withDead(min(f.padding, fullDeadShare))).Held)
	}
	m.Held, m.FillEvictions, m.IndexBound = filled.Held, filled.Evicted, filled.IndexBound
	if filled.Evicted >= 1 {
		m.MissShare = 1 - p.keys.HitRatio(filled.Held, o.writeShare())
	}
	m.Replicas = o.replicas()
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

// neededMiB returns 0 if no -m is enough.
func (o Options) neededMiB(keys float64, f footprint) int {
	// An item that expires or changes its size leaves dead bytes behind, and one
	// that the device stores is padded to whole lines.
	sizes := f.Footprint
	if !fixedSizes(o.Workload) || o.Workload.TTL.Max() > 0 || o.hasDevice() {
		sizes = f.withDead(deadShare)
	}
	// A large value is received beside the one that it replaces.
	_, arriving := o.itemBytes(0, o.Workload.ValueSize.Max())
	least := o.leastMiB()
	needed := least + sort.Search(mostMiB+1-least, func(more int) bool {
		p := o.placement(least + more)
		p.Bytes -= float64(arriving) * min(keys, float64(o.Connections))
		// Overwritten and spared items, and the heads of large values, have blocks of their own.
		p.OpenBlocks += float64(2 * p.Partitions)
		return p.Holds(keys, sizes)
	})
	if needed > mostMiB {
		return 0
	}
	return needed
}

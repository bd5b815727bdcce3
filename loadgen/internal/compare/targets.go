package compare

import (
	"fmt"
	"math"
)

// Verdict holds a measured figure against its target.
type Verdict struct {
	Workload string  `json:"workload"`
	Figure   string  `json:"figure"`
	Measured float64 `json:"measured"`
	Bound    float64 `json:"bound"`
	// AtMost makes the bound a ceiling instead of a floor.
	AtMost bool `json:"at_most"`
	Met    bool `json:"met"`
}

func atLeast(workload, figure string, measured, bound float64) Verdict {
	return Verdict{workload, figure, measured, bound, false, measured >= bound}
}

func atMost(workload, figure string, measured, bound float64) Verdict {
	return Verdict{workload, figure, measured, bound, true, measured <= bound}
}

// judge gives a verdict on each target whose figures were all measured.
func (r *Results) judge() []Verdict {
	verdicts := []Verdict{}
	for _, row := range r.Speed {
		verdicts = append(verdicts, r.judgeSpeed(row)...)
	}
	for _, row := range r.Memory {
		switch row.Unit {
		case Items:
			verdicts = append(verdicts, r.judgeItems(row)...)
		case MissRatio:
			verdicts = append(verdicts, judgeMisses(row)...)
		case PeakMiB:
			verdicts = append(verdicts, r.judgeRSS(row)...)
		}
	}
	return verdicts
}

func (r *Results) judgeSpeed(row SpeedResult) (verdicts []Verdict) {
	own, measured := row.server(Hetmcached)
	w := row.workload
	// The floors against other programs assume a CPU each for server and client.
	if ratio, ok := own.ThroughputRatio[w.baseline]; ok && len(r.ServerCPUs) == 1 {
		verdicts = append(verdicts, atLeast(w.name, fmt.Sprintf("throughput ÷ %s", w.baseline), ratio.Median, w.floor))
		if w.p99Ceiling > 0 {
			verdicts = append(verdicts, atMost(w.name, fmt.Sprintf("p99 ÷ %s", w.baseline), own.P99Ratio[w.baseline].Median, w.p99Ceiling))
		}
	}
	if ratio, ok := own.ThroughputRatio[NoDevice]; ok {
		verdicts = append(verdicts, atLeast(w.name, fmt.Sprintf("throughput ÷ %s", NoDevice), ratio.Median, 0.8))
	}
	if measured && w.name == multigetName && len(r.ServerCPUs) != 1 && r.Options.Device != "none" {
		verdicts = append(verdicts, atLeast(w.name, "device's share of commits", own.DeviceShare.Median, 0.2))
	}
	return verdicts
}

func (r *Results) judgeItems(row MemoryResult) []Verdict {
	held, measured := row.Values[Hetmcached]
	if !measured {
		return nil
	}
	against := func(figure string, other, floor float64) []Verdict {
		if other == 0 {
			return nil
		}
		return []Verdict{atLeast(row.Name, figure, held/other, floor)}
	}
	switch row.Name {
	case smallName:
		return against("items ÷ memcached", row.Values[Memcached], 1.5)
	case largeName:
		return against("items ÷ memcached", row.Values[Memcached], 0.95)
	case noLossName:
		return []Verdict{atMost(row.Name, "items lost", noLossItems-held, 0)}
	}
	for _, fresh := range r.Memory {
		if fresh.Name == largeName {
			return against("items ÷ a fresh cache", fresh.Values[Hetmcached], 0.8)
		}
	}
	return nil
}

func judgeMisses(row MemoryResult) (verdicts []Verdict) {
	if own, other := row.Values[Hetmcached], row.Values[Memcached]; own > 0 && other > 0 {
		verdicts = append(verdicts, atMost(row.Name, "miss ratio ÷ memcached", own/other, 1))
	}
	for _, name := range []Server{Hetmcached, Affinity, Shared} {
		if own, other := row.Values[name], row.Values[NoDevice]; own > 0 && other > 0 {
			figure := fmt.Sprintf("miss ratio of %s, %% away from %s", name, NoDevice)
			verdicts = append(verdicts, atMost(row.Name, figure, 100*math.Abs(own/other-1), 3))
		}
	}
	return verdicts
}

func (r *Results) judgeRSS(row MemoryResult) (verdicts []Verdict) {
	for _, name := range allServers {
		peak, measured := row.Values[name]
		if !measured || !name.isHetmcached() {
			continue
		}
		replicas := 2.0
		if name == NoDevice || r.Options.Device == "none" {
			replicas = 1
		}
		verdicts = append(verdicts, atMost(row.Name, fmt.Sprintf("peak RSS of %s, MiB", name), peak, 1.1*float64(row.MemoryMiB)*replicas+36))
	}
	return verdicts
}

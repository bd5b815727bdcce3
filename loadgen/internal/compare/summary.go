package compare

import "slices"

// SpeedResult is one workload on every server.
type SpeedResult struct {
	Name        string         `json:"name"`
	Description string         `json:"description"`
	Servers     []ServerResult `json:"servers"`

	workload speedWorkload
}

// ServerResult summarises a server's repetitions of a workload.
type ServerResult struct {
	Server        Server `json:"server"`
	KeysPerSecond Spread `json:"keys_per_second"`
	P99           Spread `json:"p99_us"`
	CPUPerKey     Spread `json:"server_cpu_ns_per_key"`
	HitRatio      Spread `json:"hit_ratio"`
	ClientBusy    Spread `json:"client_busy"`
	DeviceShare   Spread `json:"device_share"`
	// ThroughputRatio and P99Ratio divide this server's figure by another's
	// within each repetition.
	ThroughputRatio map[Server]Spread `json:"throughput_ratio"`
	P99Ratio        map[Server]Spread `json:"p99_ratio"`
	Samples         []Sample          `json:"samples"`
}

// Spread is a figure over the repetitions.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

func spreadOf(n int, value func(rep int) float64) Spread {
	values := make([]float64, n)
	for rep := range values {
		values[rep] = value(rep)
	}
	slices.Sort(values)
	return Spread{(values[(n-1)/2] + values[n/2]) / 2, values[0], values[n-1]}
}

func summarise(w speedWorkload, samples map[Server][]Sample) SpeedResult {
	result := SpeedResult{Name: w.name, Description: w.String(), workload: w}
	for _, name := range allServers {
		own := samples[name]
		n := len(own)
		if n == 0 {
			continue
		}
		s := ServerResult{
			Server:          name,
			KeysPerSecond:   spreadOf(n, func(i int) float64 { return own[i].KeysPerSecond }),
			P99:             spreadOf(n, func(i int) float64 { return own[i].Latency.P99 }),
			CPUPerKey:       spreadOf(n, func(i int) float64 { return own[i].CPUPerKey }),
			HitRatio:        spreadOf(n, func(i int) float64 { return own[i].HitRatio }),
			ClientBusy:      spreadOf(n, func(i int) float64 { return own[i].ClientBusy }),
			DeviceShare:     spreadOf(n, func(i int) float64 { return own[i].DeviceShare }),
			ThroughputRatio: map[Server]Spread{},
			P99Ratio:        map[Server]Spread{},
			Samples:         own,
		}
		for otherName, other := range samples {
			if otherName != name {
				s.ThroughputRatio[otherName] = spreadOf(n, func(i int) float64 { return own[i].KeysPerSecond / other[i].KeysPerSecond })
				s.P99Ratio[otherName] = spreadOf(n, func(i int) float64 { return own[i].Latency.P99 / other[i].Latency.P99 })
			}
		}
		result.Servers = append(result.Servers, s)
	}
	return result
}

func (r SpeedResult) server(name Server) (ServerResult, bool) {
	for _, s := range r.Servers {
		if s.Server == name {
			return s, true
		}
	}
	return ServerResult{}, false
}

package compare

import "github.com/hetmcached/hetmcached/loadgen/internal/trial"

// SpeedResult is one workload on every server.
type SpeedResult struct {
	Name        string         `json:"name"`
	Description string         `json:"description"`
	Servers     []ServerResult `json:"servers"`

	workload speedWorkload
	samples  map[Server][]Sample
}

// ServerResult summarises a server's repetitions of a workload.
type ServerResult struct {
	Server           Server       `json:"server"`
	KeysPerSecond    trial.Spread `json:"keys_per_second"`
	KeysPerCPUSecond trial.Spread `json:"keys_per_server_cpu_second"`
	P99              trial.Spread `json:"p99_us"`
	CPUPerKey        trial.Spread `json:"server_cpu_ns_per_key"`
	HitRatio         trial.Spread `json:"hit_ratio"`
	ClientBusy       trial.Spread `json:"client_busy"`
	DeviceShare      trial.Spread `json:"device_share"`
	// The ratios divide this server's figure by another's within each repetition.
	ThroughputRatio map[Server]trial.Spread `json:"throughput_ratio"`
	PerCPURatio     map[Server]trial.Spread `json:"per_cpu_second_ratio"`
	P99Ratio        map[Server]trial.Spread `json:"p99_ratio"`
	Samples         []Sample                `json:"samples"`
}

// metric is a figure that every sample has.
type metric struct {
	name string
	of   func(Sample) float64
}

var (
	throughput  = metric{"throughput", func(s Sample) float64 { return s.KeysPerSecond }}
	perCPU      = metric{"keys per CPU second", func(s Sample) float64 { return trial.Quotient(1e9, s.CPUPerKey) }}
	p99         = metric{"p99", func(s Sample) float64 { return s.Latency.P99 }}
	deviceShare = metric{"device's share of commits", func(s Sample) float64 { return s.DeviceShare }}
)

func (m metric) ratio(own, other []Sample) trial.Series {
	return trial.Each(own, m.of).Over(trial.Each(other, m.of))
}

func summarise(w speedWorkload, samples map[Server][]Sample) SpeedResult {
	result := SpeedResult{Name: w.name, Description: w.String(), workload: w, samples: samples}
	for _, name := range allServers {
		own := samples[name]
		if len(own) == 0 {
			continue
		}
		spread := func(of func(Sample) float64) trial.Spread { return trial.Each(own, of).Spread() }
		ratios := func(m metric) map[Server]trial.Spread {
			over := map[Server]trial.Spread{}
			for otherName, other := range samples {
				if otherName != name {
					over[otherName] = m.ratio(own, other).Spread()
				}
			}
			return over
		}
		result.Servers = append(result.Servers, ServerResult{
			Server:           name,
			KeysPerSecond:    spread(throughput.of),
			KeysPerCPUSecond: spread(perCPU.of),
			P99:              spread(p99.of),
			CPUPerKey:        spread(func(s Sample) float64 { return s.CPUPerKey }),
			HitRatio:         spread(func(s Sample) float64 { return s.HitRatio }),
			ClientBusy:       spread(func(s Sample) float64 { return s.ClientBusy }),
			DeviceShare:      spread(deviceShare.of),
			ThroughputRatio:  ratios(throughput),
			PerCPURatio:      ratios(perCPU),
			P99Ratio:         ratios(p99),
			Samples:          own,
		})
	}
	return result
}

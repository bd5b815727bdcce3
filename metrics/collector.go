package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/server"
)

// Source is where metrics come from. A nil function leaves its metrics out.
// The functions may be called from several goroutines at once.
type Source struct {
	// Version labels hetm_build_info.
	Version string
	// Device names the device that the cache was given, or is empty for none.
	Device string
	// DeviceName and DeviceKind label hetm_device_info, which is left out without
	// a name.
	DeviceName, DeviceKind string
	// DeviceMemory is in bytes, or 0 if the device has none of its own.
	DeviceMemory int64
	// Dispatch is how work is shared with the device, or empty to leave it unsaid.
	Dispatch dispatch.Mode
	// MemoryNeeded is the resident memory that a full cache will take, and
	// MemoryAllowed what the process may have. Each is 0 if it is not known.
	MemoryNeeded, MemoryAllowed int64
	// Cache is usually a cache's Stats method.
	Cache func() cache.Stats
	// Server is usually a server's Stats method.
	Server func() server.Stats
	// CertificateExpiry is when the TLS certificate in use stops being valid.
	CertificateExpiry func() time.Time
}

// NewCollector returns a collector of the memcached_ and hetm_ metrics.
func NewCollector(s Source) prometheus.Collector { return collector{s} }

type collector struct{ Source }

// Describe collects once, which suffices because the set of series never changes.
func (c collector) Describe(ch chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, ch) }

func (c collector) Collect(ch chan<- prometheus.Metric) {
	out := sink(ch)
	out.gauge("hetm_build_info", "Always 1, labelled with the program's version.", "version").add(1, c.Version)
	out.processorTime()
	out.setup(&c.Source)
	out.deviceInfo(&c.Source)
	if c.Server != nil {
		s := c.Server()
		out.identity(s.Started)
		out.commands(s.Commands)
		out.connections(&s)
		out.latency(&s.Latency)
	}
	if c.Cache != nil {
		s := c.Cache()
		out.items(&s)
		out.dispatch(&s.Dispatch)
		out.batches(&s.Dispatch, s.Region.Calls)
		out.region(&s.Region)
		if c.Device != "" {
			out.device(c.Device, &s.Region)
		}
	}
	if c.CertificateExpiry != nil {
		out.gauge("hetm_tls_certificate_expiry_timestamp_seconds", "Unix time at which the server's certificate expires.").
			add(float64(c.CertificateExpiry().Unix()))
	}
}

// sink takes one scrape's metrics.
type sink chan<- prometheus.Metric

// family is one metric name, to which series are added.
type family struct {
	out  sink
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func (out sink) counter(name, help string, labels ...string) family {
	return family{out, prometheus.NewDesc(name, help, labels, nil), prometheus.CounterValue}
}

func (out sink) gauge(name, help string, labels ...string) family {
	return family{out, prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue}
}

func (f family) add(value float64, labels ...string) family {
	f.out <- prometheus.MustNewConstMetric(f.desc, f.kind, value, labels...)
	return f
}

func (f family) count(n uint64, labels ...string) family { return f.add(float64(n), labels...) }

func (f family) flag(on bool, labels ...string) family {
	if on {
		return f.add(1, labels...)
	}
	return f.add(0, labels...)
}

// histogram sends counts per bucket, of which the last is unbounded.
func (out sink) histogram(desc *prometheus.Desc, counts []uint64, bound func(bucket int) float64, sum float64, labels ...string) {
	var total uint64
	buckets := make(map[float64]uint64, len(counts))
	for i, n := range counts {
		total += n
		if i < len(counts)-1 {
			buckets[bound(i)] = total
		}
	}
	out <- prometheus.MustNewConstHistogram(desc, total, sum, buckets, labels...)
}

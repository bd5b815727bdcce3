package compare

import (
	"fmt"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	speedMemory = 512 // MiB

	multigetName = "multiget"
	latencyName  = "latency"
)

// speedWorkload is one row of the speed suite, with the targets that
// hetmcached is held to on it.
type speedWorkload struct {
	name               string
	spec               workload.Spec
	connections, depth int

	baseline Server
	// floor is the least throughput, and p99Ceiling (if set) the most p99, as
	// multiples of the baseline's.
	floor, p99Ceiling float64
}

// speedWorkloads keeps rows with the same data together, to share a fill.
func speedWorkloads() []speedWorkload {
	small := func(getRatio float64, multiget int) workload.Spec {
		spec := workload.Default()
		spec.GetRatio, spec.Multiget = getRatio, multiget
		return spec
	}
	large := func(keys, size int) workload.Spec {
		spec := workload.Default()
		spec.Keys, spec.ValueSize = keys, workload.Fixed(size)
		return spec
	}
	preset := func(name string) speedWorkload {
		spec, err := workload.Preset(name)
		if err != nil {
			panic(err)
		}
		return speedWorkload{name, spec, 16, 8, Memcached, 1, 0}
	}
	return []speedWorkload{
		{multigetName, small(1, 100), 16, 1, Memcached, 2.5, 0},
		{"pipeline", small(0.9, 1), 16, 32, Null, 0.45, 0},
		{"sets", small(0, 1), 16, 32, Memcached, 2, 0},
		{"conn1", small(0.9, 1), 1, 1, Memcached, 0.95, 1.2},
		{"conn32", small(0.9, 1), 32, 1, Memcached, 0.95, 1.2},
		{name: latencyName, spec: small(0.9, 1), connections: 16, depth: 32},
		{"16k", large(10_000, 16<<10), 16, 1, Memcached, 1, 0},
		{"500k", large(400, 500<<10), 16, 1, Memcached, 1, 0},
		preset("cluster52"),
		preset("cluster12"),
		preset("cluster29"),
	}
}

func (w speedWorkload) sharesDataWith(other speedWorkload) bool {
	return w.spec.Keys == other.spec.Keys &&
		w.spec.KeySize.String() == other.spec.KeySize.String() &&
		w.spec.ValueSize.String() == other.spec.ValueSize.String()
}

func (w speedWorkload) String() string {
	if w.connections == 1 {
		return fmt.Sprintf("1 connection × depth %d; %s", w.depth, w.spec)
	}
	return fmt.Sprintf("%d connections × depth %d; %s", w.connections, w.depth, w.spec)
}

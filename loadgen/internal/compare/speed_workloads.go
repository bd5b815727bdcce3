package compare

import (
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const latencyName = "latency"

// speedWorkload is one row of the speed suite or of the tail suite.
type speedWorkload struct {
	name               string
	setup              setup
	spec               workload.Spec
	connections, depth int
	driver             driver.Kind
	// rate is in requests per second; zero is a closed loop.
	rate  float64
	goals []goal
}

// speedWorkloads keeps rows with the same data together, to share a fill.
func speedWorkloads() []speedWorkload {
	small := func(name string, connections, depth int, getRatio float64, goals ...goal) speedWorkload {
		spec := workload.Default()
		spec.GetRatio = getRatio
		return speedWorkload{name: name, setup: setup{memory: 512}, spec: spec, connections: connections, depth: depth, goals: goals}
	}
	multiget := small("multiget", 16, 1, 1, throughput.atLeast(2.5, Memcached), lessCPU, deviceWorks)
	multiget.spec.Multiget = 100
	library := small("gomemcache", 256, 1, 0.9, deviceWorks)
	library.driver = driver.Gomemcache
	paced := func(name string, rate float64) speedWorkload {
		w := small(name, 50, 1, 0.9, p99.atMost(1.2, Memcached))
		w.rate = rate
		return w
	}
	large := func(name string, keys, size int) speedWorkload {
		w := small(name, 16, 1, 0.9, perCPU.atLeast(1, Memcached), noSlower)
		w.spec.Keys, w.spec.ValueSize = keys, workload.Fixed(size)
		return w
	}
	resizing := func(name string, keys int, getRatio, floor float64) speedWorkload {
		w := small(name, 16, 32, getRatio, perCPU.atLeast(floor, Memcached), noSlower)
		w.setup.memory, w.spec.Keys, w.spec.ValueSize, w.spec.Resize = 256, keys, workload.LogUniform(50, 1000), true
		return w
	}
	chunks := func(name string, keys int, goals ...goal) speedWorkload {
		w := small(name, 64, 2, 0.8, goals...)
		w.setup = setup{memory: 1024, flags: "-I 5m"}
		w.spec.Keys, w.spec.ValueSize, w.spec.Resize = keys, workload.LogUniform(200_000, 2_000_000), true
		return w
	}
	preset := func(name string) speedWorkload {
		w := small(name, 16, 8, 0, throughput.atLeast(1, Memcached), noSlower)
		var err error
		if w.spec, err = workload.Preset(name); err != nil {
			panic(err)
		}
		return w
	}
	keepsUp, shortTail := throughput.atLeast(0.95, Memcached), p99.atMost(1.2, Memcached)
	return []speedWorkload{
		multiget,
		small("pipelined", 16, 32, 0.9, throughput.atLeast(0.45, Null), lessCPU),
		small("sets", 16, 32, 0, throughput.atLeast(2, Memcached), lessCPU),
		small("conn1", 1, 1, 0.9, keepsUp, shortTail, noSlower),
		small("plain", 32, 1, 0.9, perCPU.atLeast(1.05, Memcached).portably(0.95), keepsUp.portably(0.95), shortTail),
		small("crowd", 512, 1, 0.9, perCPU.atLeast(1.25, Memcached).portably(1), keepsUp.portably(0.95), deviceWorks),
		library,
		paced("p99-5k", 5000),
		paced("p99-20k", 20_000),
		small(latencyName, 16, 32, 0.9),
		resizing("churn", 4_000_000, 0.5, 2),
		resizing("resize", 580_000, 0, 1.3),
		large("16k", 10_000, 16<<10),
		large("500k", 400, 500<<10),
		chunks("chunks", 800, perCPU.atLeast(1, Memcached), noSlower),
		chunks("chunks-full", 2000, noSlower),
		preset("cluster52"),
		preset("cluster12"),
		preset("cluster29"),
	}
}

func (w speedWorkload) suite() Suite {
	if w.rate > 0 || w.name == latencyName {
		return Tail
	}
	return Speed
}

// allGoals adds what holds on every closed loop: the device costs next to nothing.
func (w speedWorkload) allGoals() []goal {
	if w.rate > 0 {
		return w.goals
	}
	return slices.Concat(w.goals, []goal{throughput.atLeast(0.95, NoDevice)})
}

func (w speedWorkload) sharesDataWith(other speedWorkload) bool {
	return w.setup == other.setup && w.spec.Keys == other.spec.Keys &&
		w.spec.KeySize.String() == other.spec.KeySize.String() &&
		w.spec.ValueSize.String() == other.spec.ValueSize.String()
}

func (w speedWorkload) String() string {
	load := fmt.Sprintf("%d connections × depth %d", w.connections, w.depth)
	switch {
	case w.driver == driver.Gomemcache:
		load = fmt.Sprintf("%d goroutines using gomemcache", w.connections)
	case w.connections == 1:
		load = fmt.Sprintf("1 connection × depth %d", w.depth)
	case w.rate > 0:
		load += fmt.Sprintf(" at %g requests/s", w.rate)
	}
	return fmt.Sprintf("%s; %s; %s", w.setup, load, w.spec)
}

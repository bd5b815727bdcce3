package plan

import (
	"fmt"
	"math/bits"
	"runtime"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// Options is a workload, how hard it is driven, and what is fixed about the server.
type Options struct {
	Workload    workload.Spec `json:"workload"`
	Connections int           `json:"connections"`
	Depth       int           `json:"depth"`
	// Rate is in requests per second. Zero is as many as the server takes.
	Rate float64 `json:"rate"`

	Threads  int           `json:"threads"`
	Device   string        `json:"device"`
	Dispatch dispatch.Mode `json:"dispatch"`
	Granule  int           `json:"granule"`
	// DeviceOptional lets the plan leave out a device that would be idle.
	DeviceOptional bool `json:"-"`
	// The next three are advised when zero.
	MemoryMiB   int           `json:"memory_mib"`
	Retries     int           `json:"retries"`
	RoundLength time.Duration `json:"round_length_ns"`

	Costs Costs `json:"costs"`
}

// Costs are the service times that rates and throughput follow from.
type Costs struct {
	Op       time.Duration `json:"op_ns"`        // one key's transaction on the CPU
	Protocol time.Duration `json:"protocol_ns"`  // parsing and answering for one key
	Exchange time.Duration `json:"exchange_ns"`  // one read and one write of a socket
	DeviceOp time.Duration `json:"device_op_ns"` // one key's share of a launch
	Launch   time.Duration `json:"launch_ns"`    // one call to the device
}

// Default returns the defaults of loadgen run and of the server, with round
// figures for the costs of a small item and the emulated device.
func Default() Options {
	return Options{
		Workload: workload.Default(), Connections: 16, Depth: 1,
		Threads: runtime.GOMAXPROCS(0), Device: "emulated", Dispatch: dispatch.Adaptive, Granule: 64,
		Costs: Costs{Op: 300, Protocol: 300, Exchange: 15 * time.Microsecond, DeviceOp: 450, Launch: time.Microsecond},
	}
}

// Validate reports the first field that is out of range, by its flag's name.
func (o Options) Validate() error {
	const mostThreads, mostRetries = 1024, 1000
	c := o.Costs
	switch {
	case o.Connections < 1 || o.Depth < 1:
		return fmt.Errorf("--connections %d and --depth %d: give at least 1 of each", o.Connections, o.Depth)
	case o.Rate != 0 && !(o.Rate >= 0.01 && o.Rate <= 1e9):
		return fmt.Errorf("--rate %v: give 0.01 to 1e9 requests per second, or 0 for as many as the server takes", o.Rate)
	case o.Threads < 1 || o.Threads > mostThreads:
		return fmt.Errorf("--threads %d: give 1 to %d", o.Threads, mostThreads)
	case o.Device != "emulated" && o.Device != "opencl" && o.Device != "none":
		return fmt.Errorf("--device %q: choose emulated, opencl or none", o.Device)
	case o.Dispatch != dispatch.Adaptive && o.Dispatch != dispatch.Affinity && o.Dispatch != dispatch.Shared:
		return fmt.Errorf("--dispatch %q: choose adaptive, affinity or shared", o.Dispatch)
	case o.Granule < 64 || o.Granule > 64<<10 || bits.OnesCount(uint(o.Granule)) != 1:
		return fmt.Errorf("--granule %d: give a power of two from 64 to 65536", o.Granule)
	case o.MemoryMiB != 0 && (o.MemoryMiB < o.leastMiB() || o.MemoryMiB > mostMiB):
		return fmt.Errorf("--memory-limit %d: give %d to %d MiB, or 0 to be advised; it must hold two of the largest value", o.MemoryMiB, o.leastMiB(), mostMiB)
	case o.Retries < 0 || o.Retries > mostRetries:
		return fmt.Errorf("--retries %d: give 1 to %d, or 0 to be advised", o.Retries, mostRetries)
	case o.RoundLength < 0:
		return fmt.Errorf("--round-length %v: give a positive time, or 0 to be advised", o.RoundLength)
	case min(c.Op, c.Protocol, c.Exchange, c.DeviceOp, c.Launch) <= 0 || max(c.Op, c.Protocol, c.Exchange, c.DeviceOp, c.Launch) > time.Second:
		return fmt.Errorf("--op-time %v, --protocol-time %v, --exchange-time %v, --device-op-time %v and --launch-time %v: give each from 1ns to 1s",
			c.Op, c.Protocol, c.Exchange, c.DeviceOp, c.Launch)
	}
	return o.Workload.Validate()
}

func (o Options) hasDevice() bool { return o.Device != "none" }

func (o Options) replicas() int {
	if o.hasDevice() {
		return 2
	}
	return 1
}

func (o Options) keysPerRequest() float64 {
	return o.Workload.GetRatio*float64(o.Workload.Multiget) + 1 - o.Workload.GetRatio
}

// writeShare is of key operations, which a multiget has many of.
func (o Options) writeShare() float64 { return (1 - o.Workload.GetRatio) / o.keysPerRequest() }

// exchangeKeys is how many key operations a connection sends at once.
func (o Options) exchangeKeys() float64 {
	return float64(min(o.Depth, jobRequests)) * o.keysPerRequest()
}

// loopKeys is the most that one of the server's loops can gather into a job.
func (o Options) loopKeys() float64 {
	return max(o.exchangeKeys(), min(o.exchangeKeys()*float64(o.Connections)/float64(o.Threads), jobRequests))
}

// jobKeys is how many key operations reach the dispatcher together. A loop that
// keeps up with a fixed rate gathers nothing, and a busy one half of what it might.
func (o Options) jobKeys() float64 {
	if o.Rate > 0 {
		return o.exchangeKeys()
	}
	return max(o.exchangeKeys(), o.loopKeys()/2)
}

// maxValueMiB is the server's -I.
func (o Options) maxValueMiB() int { return max(1, (o.Workload.ValueSize.Max()+mib-1)/mib) }

func (o Options) leastMiB() int { return 2 * o.maxValueMiB() }

package main

import (
	"fmt"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/internal/process"
)

const mib = 1 << 20

const (
	// serverMemory covers the program, its heap and the buffers of 100 busy connections.
	serverMemory = 36 * mib
	// stagingMemory is what an OpenCL device pins for its transfers.
	stagingMemory = 65 * mib
)

// memoryPlan is the resident memory that a full, busy cache will reach, beside what it may.
type memoryPlan struct {
	needed  int64
	allowed process.Memory
}

func (p memoryPlan) fits() bool { return p.allowed.Bytes == 0 || p.needed <= p.allowed.Bytes }

func (p memoryPlan) fields() []zap.Field {
	return []zap.Field{
		zap.Int64("needed_mib", wholeMiB(p.needed)), zap.Int64("allowed_mib", p.allowed.Bytes/mib), zap.String("allowed_by", p.allowed.Source),
	}
}

func wholeMiB(bytes int64) int64 { return (bytes + mib - 1) / mib }

// memoryFor is the peak resident memory with so many replicas in the host's memory.
func (c *config) memoryFor(replicas int64) int64 {
	needed := replicas*(c.cache.Memory+c.cache.Memory/10) + serverMemory
	if c.device == deviceOpenCL {
		needed += stagingMemory
	}
	return needed
}

// planMemory settles the device before any memory is touched. Pages become resident
// only as the cache fills, so a server that cannot fit would be killed under load.
func (n *node) planMemory() error {
	c := n.config
	n.memory = memoryPlan{c.memoryFor(1), process.MemoryLimit(n.system)}
	if device := c.cache.Dispatch.Device; device != nil && devices.Describe(device).HostMemory {
		both := memoryPlan{c.memoryFor(2), n.memory.allowed}
		switch {
		case both.fits():
			n.memory = both
		case c.deviceChosen:
			return fmt.Errorf("--device %s keeps a second replica in this process, so -m %d needs %d MiB, but %s is %d MiB: raise that, lower -m, or use --device none",
				c.device, c.megabytes, wholeMiB(both.needed), both.allowed.Source, both.allowed.Bytes/mib)
		default:
			n.log.Warn("serving on the CPU alone, because the device's replica does not fit in memory beside the CPU's: allow more memory, or say --device none", both.fields()...)
			c.device, c.cache.Dispatch.Device = deviceNone, nil
		}
	}
	// memcached starts whatever the limit, and a cache that never fills may do well.
	if !n.memory.fits() {
		n.log.Warn("a full cache with many busy connections may run out of memory: allow more, or lower -m", n.memory.fields()...)
	}
	n.log.Info("memory", n.memory.fields()...)
	return nil
}

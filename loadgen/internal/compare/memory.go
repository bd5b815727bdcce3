package compare

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/replay"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// Unit says what a memory check measures.
type Unit string

// The units of the memory suite.
const (
	Items     Unit = "items held"
	MissRatio Unit = "miss ratio"
	PeakMiB   Unit = "peak RSS, MiB"
)

// MemoryResult is one check on every server.
type MemoryResult struct {
	Name        string             `json:"name"`
	Description string             `json:"description"`
	Unit        Unit               `json:"unit"`
	MemoryMiB   int                `json:"memory_mib"`
	Values      map[Server]float64 `json:"values"`
}

const (
	smallName  = "small"
	largeName  = "large"
	noLossName = "no-loss"
	shiftName  = "shift"

	noLossItems = 450_000
)

type measurement func(context.Context, *instance) (float64, error)

type memoryCheck struct {
	name, description string
	unit              Unit
	memory            int // MiB
	measure           measurement
}

func dataset(keys, keySize, valueSize int) workload.Spec {
	spec := workload.Default()
	spec.Keys, spec.KeySize, spec.ValueSize = keys, workload.Fixed(keySize), workload.Fixed(valueSize)
	return spec
}

func memoryChecks() []memoryCheck {
	// The large items' keys are a byte longer, so they overwrite no small item.
	small, large := dataset(2_000_000, 16, 32), dataset(40_000, 17, 4000)
	const busy = "100 connections × depth 8, half sets, values of 32 to 8,000 B, on a full cache"
	return []memoryCheck{
		{smallName, "2,000,000 items of 16 B keys and 32 B values written", Items, 64, itemsHeld(small)},
		{noLossName, "450,000 such items written", Items, 64, itemsHeld(dataset(noLossItems, 16, 32))},
		{largeName, "40,000 values of 4,000 B written", Items, 64, itemsHeld(large)},
		{shiftName, "the large values written into a cache full of small items", Items, 64, itemsHeld(small, large)},
		{"zipf", "1,000,000 gets over 1,000,000 keys at Zipf 0.9, filling 400 B on a miss", MissRatio, 64, missRatio(0)},
		{"scan", "the same, but the last 100,000 of every 250,000 gets scan keys that never recur", MissRatio, 64, missRatio(100_000)},
		{"rss64", busy, PeakMiB, 64, peakRSS(64)},
		{"rss1024", busy, PeakMiB, 1024, peakRSS(1024)},
	}
}

func (b *bench) runMemory(ctx context.Context) error {
	for _, check := range memoryChecks() {
		// The shift is judged against the fresh cache's figure.
		needed := b.selects(check.name) || check.name == largeName && b.selects(shiftName)
		if !needed {
			continue
		}
		if check.unit == PeakMiB && runtime.GOOS != "linux" {
			b.logf("%s: skipped, as peak RSS is read from Linux's /proc", check.name)
			continue
		}
		servers := b.servers(Hetmcached, NoDevice, Memcached)
		if check.unit == MissRatio {
			servers = b.servers(Hetmcached, NoDevice, Affinity, Shared, Memcached)
		}
		result := MemoryResult{check.name, check.description, check.unit, check.memory, map[Server]float64{}}
		for _, name := range servers {
			if name == Null {
				continue
			}
			value, err := b.measureFresh(ctx, check, name)
			if err != nil {
				return fmt.Errorf("workload %s: %w", check.name, err)
			}
			b.logf("%s: %s %s (%s)", check.name, name, check.unit.format(value), check.unit)
			result.Values[name] = value
		}
		b.results.Memory = append(b.results.Memory, result)
	}
	return nil
}

func (b *bench) measureFresh(ctx context.Context, check memoryCheck, name Server) (float64, error) {
	in, err := b.start(ctx, name, check.memory, 0)
	if err != nil {
		return 0, err
	}
	defer in.Stop()
	value, err := check.measure(ctx, in)
	return value, in.blame(err)
}

// itemsHeld writes the datasets in turn and counts what is left of the last.
// A refused set is just an item not held.
func itemsHeld(datasets ...workload.Spec) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		config := driver.Config{Servers: []string{in.Addr}}
		for _, config.Workload = range datasets {
			if _, err := driver.Fill(ctx, config); err != nil {
				return 0, err
			}
		}
		counts, err := driver.Count(ctx, config)
		return float64(counts.Hits), errors.Join(err, counts.Err())
	}
}

func missRatio(scanLength int) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		source, err := newScanTrace(scanLength)
		if err != nil {
			return 0, err
		}
		result, err := replay.Run(ctx, source, replay.Config{Servers: []string{in.Addr}, Depth: 256, ValueSize: 400, Limit: 1_000_000})
		return 1 - result.HitRatio, errors.Join(err, result.Err(), ctx.Err())
	}
}

func peakRSS(memory int) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		spec := workload.Default()
		spec.ValueSize, spec.GetRatio = workload.Uniform(32, 8000), 0.5
		spec.Keys = int(1.25 * float64(memory<<20) / spec.ValueSize.Mean())
		config := driver.Config{Servers: []string{in.Addr}, Workload: spec, Connections: 100, Depth: 8, Duration: 3 * time.Second}
		if _, err := driver.Fill(ctx, config); err != nil {
			return 0, err
		}
		result, err := driver.Run(ctx, config)
		if err := errors.Join(err, result.Err(), ctx.Err()); err != nil {
			return 0, err
		}
		peak, err := in.PeakRSS()
		return float64(peak) / (1 << 20), err
	}
}

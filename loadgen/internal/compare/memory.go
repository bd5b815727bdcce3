package compare

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	largeName = "large"
	shiftName = "shift"

	idleConnections = 10_000
)

// Datasets whose keys differ in size share no key.
func dataset(keys, keySize, valueSize int) workload.Spec {
	spec := workload.Default()
	spec.Keys, spec.KeySize, spec.ValueSize = keys, workload.Fixed(keySize), workload.Fixed(valueSize)
	return spec
}

// overfilling returns half as many bytes again as the memory has.
func overfilling(memoryMiB, valueSize int) workload.Spec {
	return dataset(memoryMiB<<20/(16+valueSize)*3/2, 16, valueSize)
}

func memoryChecks() []check {
	plain := setup{memory: 64}
	held := func(name string, valueSize int, floor float64) check {
		spec := overfilling(plain.memory, valueSize)
		spec.Keys = min(spec.Keys, 2_500_000)
		description := fmt.Sprintf("%d items of 16 B keys and %d B values written", spec.Keys, valueSize)
		return check{name: "held-" + name, description: description, unit: Items, setup: plain, target: trial.AtLeast(floor), measure: itemsHeld(spec)}
	}
	rss := func(memory int) check {
		return check{
			name: fmt.Sprint("rss", memory), description: "100 connections × depth 8, half sets, values of 32 to 8,000 B, on a full cache, with the device at work",
			// With one CPU the default dispatch would never touch the second replica.
			unit: PeakMiB, setup: setup{memory: memory, ownFlags: "--dispatch affinity"}, measure: peakRSS(memory),
		}
	}
	large := dataset(40_000, 17, 4000)
	return append([]check{
		held("10", 10, 1.75), held("32", 32, 1.75), held("100", 100, 1.3), held("1k", 1000, 1.05),
		held("10k", 10_000, 1), held("100k", 100_000, 0.95), held("700k", 700_000, 0.95), held("1m", 1_048_000, 0.95),
		{name: largeName, description: "40,000 values of 4,000 B written", unit: Items, setup: plain, target: trial.AtLeast(0.95), measure: itemsHeld(large)},
		{
			name: shiftName, description: "the large values written into a cache full of small items",
			unit: Items, setup: plain, target: trial.AtLeast(0.8), measure: itemsHeld(overfilling(plain.memory, 32), large),
		},
		{
			name: "no-loss", description: "450,000 items of 16 B keys and 32 B values written",
			unit: Lost, setup: plain, target: trial.AtMost(0), measure: itemsLost(dataset(450_000, 16, 32)),
		},
		{
			name: "newcomers", description: "1,000 new keys written into a cache full of 1,000 B values that were all read three times",
			unit: Lost, setup: plain, target: trial.AtMost(0), measure: newcomersLost(plain.memory),
		},
		rss(64), rss(1024),
		{
			name: "idle", description: "10,000 connections that each made one request",
			unit: AddedMiB, setup: setup{memory: 64, flags: fmt.Sprint("-c ", idleConnections+100)}, target: trial.AtMost(20), measure: idleMemory,
		},
	}, missChecks()...)
}

func (in *instance) config(spec workload.Spec) driver.Config {
	return driver.Config{Servers: []string{in.Addr}, Workload: spec}
}

// count returns how many of a dataset's keys are held.
func (in *instance) count(ctx context.Context, spec workload.Spec) (float64, error) {
	counts, err := driver.Count(ctx, in.config(spec))
	return float64(counts.Hits), errors.Join(err, counts.Err())
}

// fillAndRead takes a refused set for just an item not held.
func (in *instance) fillAndRead(ctx context.Context, spec workload.Spec, reads int) (held float64, err error) {
	_, err = driver.Fill(ctx, in.config(spec))
	for ; reads > 0 && err == nil; reads-- {
		held, err = in.count(ctx, spec)
	}
	return held, err
}

// itemsHeld writes the datasets in turn and counts what is left of the last.
func itemsHeld(datasets ...workload.Spec) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		for _, spec := range datasets {
			if _, err := in.fillAndRead(ctx, spec, 0); err != nil {
				return 0, err
			}
		}
		return in.count(ctx, datasets[len(datasets)-1])
	}
}

func itemsLost(spec workload.Spec) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		held, err := in.fillAndRead(ctx, spec, 1)
		return float64(spec.Keys) - held, err
	}
}

func newcomersLost(memory int) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		if _, err := in.fillAndRead(ctx, overfilling(memory, 1000), 3); err != nil {
			return 0, err
		}
		return itemsLost(dataset(1000, 17, 1000))(ctx, in)
	}
}

func peakRSS(memory int) measurement {
	return func(ctx context.Context, in *instance) (float64, error) {
		spec := workload.Default()
		spec.ValueSize, spec.GetRatio = workload.Uniform(32, 8000), 0.5
		spec.Keys = int(1.25 * float64(memory<<20) / spec.ValueSize.Mean())
		config := in.config(spec)
		config.Connections, config.Depth, config.Duration = 100, 8, 2*time.Second
		if _, err := driver.Fill(ctx, config); err != nil {
			return 0, err
		}
		result, err := driver.Run(ctx, config)
		if err := errors.Join(err, result.Err(), ctx.Err()); err != nil {
			return 0, err
		}
		if err := in.checkDeviceWorked(ctx); err != nil {
			return 0, err
		}
		peak, err := in.PeakRSS()
		return inMiB(peak), err
	}
}

func (in *instance) checkDeviceWorked(ctx context.Context) error {
	_, commits, err := in.commits(ctx)
	if err == nil && commits == 0 && in.hasDevice {
		return errors.New("the device committed nothing, so the figure would lack its replica: set no --dispatch or --device in --hetmcached-args")
	}
	return err
}

func idleMemory(ctx context.Context, in *instance) (float64, error) {
	before, err := in.RSS()
	if err != nil {
		return 0, err
	}
	for i := range idleConnections {
		conn, err := wire.DialRaw(ctx, in.Addr)
		if err != nil {
			return 0, fmt.Errorf("connection %d of %d (see ulimit -n): %w", i+1, idleConnections, err)
		}
		defer conn.Close()
		if err := conn.Expect([]byte("get absent\r\n"), "END"); err != nil {
			return 0, err
		}
	}
	// Time for a server to take back the buffers of connections gone quiet.
	if err := sleep(ctx, time.Second); err != nil {
		return 0, err
	}
	after, err := in.RSS()
	return inMiB(after - before), err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

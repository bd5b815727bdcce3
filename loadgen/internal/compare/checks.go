package compare

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strconv"

	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Unit says what a check measures.
type Unit string

// The units of the memory and stalls suites.
const (
	Items     Unit = "items held"
	Lost      Unit = "items lost"
	MissRatio Unit = "miss ratio"
	PeakMiB   Unit = "peak RSS, MiB"
	AddedMiB  Unit = "added RSS, MiB"
	WaitMs    Unit = "longest wait, ms"
)

func (u Unit) format(value float64) string {
	decimals := map[Unit]int{MissRatio: 4, PeakMiB: 1, AddedMiB: 1, WaitMs: 1}
	return strconv.FormatFloat(value, 'f', decimals[u], 64)
}

// CheckResult is one check on every server.
type CheckResult struct {
	Name        string             `json:"name"`
	Description string             `json:"description"`
	Unit        Unit               `json:"unit"`
	MemoryMiB   int                `json:"memory_mib"`
	Values      map[Server]float64 `json:"values"`
	// Peaks is each server's peak RSS in MiB, where the system tells it.
	Peaks map[Server]float64 `json:"peak_rss_mib"`

	target  trial.Target
	isTrace bool
}

type measurement func(context.Context, *instance) (float64, error)

// check takes one figure from a fresh server.
type check struct {
	name, description string
	unit              Unit
	setup             setup
	// target is on the ratio to memcached for Items and MissRatio, and else on
	// the figure itself. That of PeakMiB follows from the memory.
	target  trial.Target
	measure measurement
	// servers, if set, replaces the default ones.
	servers []Server
	// ownOnly is set when the check uses commands that memcached lacks.
	ownOnly, isTrace bool
}

func (c check) suite() Suite {
	if c.unit == WaitMs {
		return Stalls
	}
	return Memory
}

func (b *bench) runChecks(ctx context.Context) error {
	traces, err := b.traceChecks()
	if err != nil {
		return err
	}
	for _, c := range slices.Concat(memoryChecks(), traces, b.stallChecks()) {
		// The shift is judged against the fresh cache's figure.
		if !c.isTrace && !b.selects(c.suite(), c.name) && (c.name != largeName || !b.selects(Memory, shiftName)) {
			continue
		}
		if (c.unit == PeakMiB || c.unit == AddedMiB) && runtime.GOOS != "linux" {
			b.logf("%s: skipped, as RSS is read from Linux's /proc", c.name)
			continue
		}
		result := CheckResult{
			Name: c.name, Description: fmt.Sprintf("%s; %s", c.setup, c.description), Unit: c.unit, MemoryMiB: c.setup.memory,
			Values: map[Server]float64{}, Peaks: map[Server]float64{}, target: c.target, isTrace: c.isTrace,
		}
		if c.servers == nil {
			c.servers = []Server{Hetmcached, NoDevice, Memcached}
		}
		for _, name := range b.servers(c.servers...) {
			if name == Null || name == Memcached && c.ownOnly {
				continue
			}
			if err := b.measureFresh(ctx, c, name, &result); err != nil {
				return fmt.Errorf("workload %s: %w", c.name, err)
			}
			b.logf("%s: %s %s (%s)", c.name, name, c.unit.format(result.Values[name]), c.unit)
		}
		if c.suite() == Stalls {
			b.results.Stalls = append(b.results.Stalls, result)
		} else {
			b.results.Memory = append(b.results.Memory, result)
		}
	}
	return nil
}

func (b *bench) measureFresh(ctx context.Context, c check, name Server, result *CheckResult) error {
	in, err := b.start(ctx, name, c.setup)
	if err != nil {
		return err
	}
	defer in.Stop()
	if result.Values[name], err = c.measure(ctx, in); err != nil {
		return in.blame(err)
	}
	if peak, err := in.PeakRSS(); err == nil {
		result.Peaks[name] = inMiB(peak)
	}
	return nil
}

func inMiB(bytes int64) float64 { return float64(bytes) / (1 << 20) }

package paper

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// Device is a kind of device.
type Device string

// The devices.
const (
	Emulated Device = "emulated"
	OpenCL   Device = "opencl"
)

// Options says what to run. Start from [Defaults].
type Options struct {
	// Only names experiments; empty is all of them.
	Only []string `json:"only"`
	// Trial keeps the trials whose names contain it. Nothing is then compared.
	Trial    string        `json:"trial,omitempty"`
	Duration time.Duration `json:"duration_ns"`
	Reps     int           `json:"reps"`
	// Settle bounds the time for further repetitions, for each set of rigs.
	Settle time.Duration `json:"settle_ns"`
	// TargetsOnly keeps the trials that a figure with a target needs.
	TargetsOnly bool `json:"targets_only"`
	// Buses are the emulator's: free and pcie.
	Buses        []string `json:"buses"`
	Device       Device   `json:"device"`
	OpenCLDevice string   `json:"opencl_device,omitempty"`
	// Scale multiplies the sizes of regions and caches, and the number of keys.
	Scale float64 `json:"scale"`
	// Rounds are the round lengths of figures 3 and 4.
	Rounds []time.Duration `json:"rounds_ns"`
	// ConflictRound is the round length of figure 5.
	ConflictRound time.Duration `json:"conflict_round_ns"`
	// Submitters goroutines each keep Batch operations waiting in a cache.
	Submitters int `json:"submitters"`
	Batch      int `json:"batch"`

	Log io.Writer `json:"-"`
}

// Defaults returns the options of a full run.
func Defaults() Options {
	const ms = time.Millisecond
	return Options{
		Duration: 50 * ms, Reps: 5, Settle: 15 * time.Second, Buses: []string{freeBus, pcieBus}, Device: Emulated, Scale: 1,
		Rounds: []time.Duration{ms, 10 * ms, 50 * ms, 200 * ms}, ConflictRound: 80 * ms,
		Submitters: 32, Batch: 256, Log: io.Discard,
	}
}

const (
	freeBus  = "free"
	pcieBus  = "pcie"
	maxRound = 2 * time.Second
)

// Validate reports the first option that is out of range, by its flag's name.
func (o Options) Validate() error {
	for _, name := range o.Only {
		if !slices.Contains(Names(), name) {
			return fmt.Errorf("--only %q: choose from %s", name, strings.Join(Names(), ", "))
		}
	}
	badBus := func(bus string) bool { return bus != freeBus && bus != pcieBus }
	badRound := func(d time.Duration) bool { return d <= 0 || d > maxRound }
	switch {
	case o.Duration <= 0 || o.Duration > time.Minute:
		return fmt.Errorf("--duration %v: give a positive time up to 1m, such as 500ms", o.Duration)
	case o.Reps < 1:
		return fmt.Errorf("--reps %d: give at least 1", o.Reps)
	case o.Settle < 0:
		return fmt.Errorf("--settle %v: give 0 or a positive time", o.Settle)
	case len(o.Buses) == 0 || slices.ContainsFunc(o.Buses, badBus):
		return fmt.Errorf("--bus %q: give free, pcie or both", strings.Join(o.Buses, ","))
	case o.Device != Emulated && o.Device != OpenCL:
		return fmt.Errorf("--device %q: give emulated or opencl", o.Device)
	case !(o.Scale >= 0.001 && o.Scale <= 16):
		return fmt.Errorf("--scale %v: give 0.001 to 16", o.Scale)
	case len(o.Rounds) == 0 || slices.ContainsFunc(o.Rounds, badRound):
		return fmt.Errorf("--rounds %v: give positive times up to %v, such as 1ms,80ms", o.Rounds, maxRound)
	case badRound(o.ConflictRound):
		return fmt.Errorf("--conflict-round %v: give a positive time up to %v", o.ConflictRound, maxRound)
	case o.Submitters < 2 || o.Submitters > 1024:
		return fmt.Errorf("--submitters %d: give 2 to 1024", o.Submitters)
	case o.Batch < 1 || o.Batch > hetm.Lanes:
		return fmt.Errorf("--batch %d: give 1 to %d", o.Batch, hetm.Lanes)
	}
	return nil
}

// scaled returns a size in bytes: a whole number of MiB, and at least least.
func (o Options) scaled(mib, least int) int { return max(int(float64(mib)*o.Scale), least) << 20 }

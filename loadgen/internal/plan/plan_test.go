package plan

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func mustMake(t *testing.T, o Options) *Plan {
	t.Helper()
	p, err := Make(o)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestTotalMemoryCountsEachReplica(t *testing.T) {
	for device, want := range map[string]int{"none": 1136, "emulated": 2236} {
		o := Default()
		o.Device, o.MemoryMiB = device, 1000
		near(t, "total with device "+device, float64(mustMake(t, o).Memory.TotalMiB), float64(want), 0)
	}
}

func TestTheDevicesPaddingWidensTheItemsHeld(t *testing.T) {
	o := Default()
	o.MemoryMiB, o.Workload.KeySize, o.Workload.ValueSize = 64, workload.Fixed(20), workload.Fixed(273)
	p := mustMake(t, o)
	near(t, "least share held, at 320 B for 304", p.Memory.LeastHeld/p.Memory.Held, 0.95, 0.005)
	if !strings.Contains(p.String(), whole(p.Memory.LeastHeld)) {
		t.Errorf("the least is not shown:\n%s", p)
	}
	o.Device = "none"
	m := mustMake(t, o).Memory
	near(t, "least held without a device", m.LeastHeld, m.Held, 0)
}

func TestShortLifetimesNeedLessMemory(t *testing.T) {
	o := Default()
	o.Rate, o.Workload.TTL = 10_000, workload.Fixed(10)
	m := mustMake(t, o).Memory
	near(t, "live keys", m.LiveKeys, 95_163, 1)
	near(t, "MiB", float64(m.NeededMiB), 8, 1)
}

func TestTooManyKeysForOneServer(t *testing.T) {
	o := Default()
	o.Workload.Keys, o.Workload.ValueSize = 1<<30, workload.Fixed(1000)
	if _, err := Make(o); err == nil || !strings.Contains(err.Error(), "several servers") {
		t.Errorf("error: %v", err)
	}
	o.MemoryMiB = 200_000
	if p := mustMake(t, o); p.Memory.NeededMiB != 0 || p.Memory.MissShare < 0.8 {
		t.Errorf("%+v", p.Memory)
	}
}

func TestContentionRaisesTheBudget(t *testing.T) {
	o := Default()
	o.Threads, o.Connections, o.Depth = 32, 64, 64
	if p := mustMake(t, o); p.Settings.Retries != defaultRetries {
		t.Errorf("uniform keys: a budget of %d", p.Settings.Retries)
	}
	o.Workload.Zipf, o.Workload.GetRatio = 1.2, 0
	advised := mustMake(t, o)
	o.Retries = defaultRetries
	given := mustMake(t, o)
	if advised.Settings.Retries <= defaultRetries || given.Settings.Retries != defaultRetries || advised.CPU.SerialShare >= given.CPU.SerialShare {
		t.Errorf("advised %d: %+v; given %d: %+v", advised.Settings.Retries, advised.CPU, given.Settings.Retries, given.CPU)
	}
	if !strings.Contains(advised.String(), "too large") {
		t.Errorf("the approximation is not named:\n%s", advised)
	}
}

func TestRoundLengthAdvice(t *testing.T) {
	o := Default()
	o.Threads, o.Dispatch, o.Depth, o.Workload.GetRatio = 2, dispatch.Shared, 128, 0.9
	if got := mustMake(t, o).Settings.RoundLength; got != defaultRoundLength {
		t.Errorf("few conflicts: %v", got)
	}
	o.Workload.GetRatio = 0
	if got := mustMake(t, o).Settings.RoundLength; got >= defaultRoundLength {
		t.Errorf("many conflicts: %v", got)
	}
	o.Dispatch, o.Costs.Launch = dispatch.Affinity, 200*time.Microsecond
	if p := mustMake(t, o); p.Settings.RoundLength <= defaultRoundLength || p.Rounds.AbortShare != 0 {
		t.Errorf("costly rounds without conflicts: %v, %+v", p.Settings.RoundLength, p.Rounds)
	}
}

func TestShortRoundsAreNotPredictedFromFlags(t *testing.T) {
	o := Default()
	o.Threads, o.Dispatch, o.Depth, o.Workload.Zipf = 2, dispatch.Shared, 32, 0.99
	if p := mustMake(t, o); !p.Rounds.AbortsUnknown || p.Rounds.AbortShare != 0 || !strings.Contains(p.String(), "\nunknown ") {
		t.Errorf("a free bus:\n%s", p)
	}
	o.Costs.Launch = 2 * time.Millisecond
	if p := mustMake(t, o); p.Rounds.AbortsUnknown || p.Rounds.AbortShare < 0.1 {
		t.Errorf("a slow bus:\n%s", p)
	}
	o.Dispatch = dispatch.Adaptive
	if p := mustMake(t, o); !p.Rounds.AbortsUnknown {
		t.Errorf("a slow bus that adaptive may not use:\n%s", p)
	}
}

func TestACrowdOfPlainClientsReachesTheDevice(t *testing.T) {
	o := Default()
	o.Threads = 2
	if p := mustMake(t, o); p.Rounds.DeviceShare != 0 {
		t.Errorf("16 connections: %+v", p.Rounds)
	}
	o.Connections = 512
	if p := mustMake(t, o); p.Rounds.DeviceShare < 0.2 {
		t.Errorf("512 connections: %+v", p.Rounds)
	}
}

func TestOnlyContestedRoundsAbort(t *testing.T) {
	o := Default()
	o.Dispatch, o.Workload.Keys, o.Workload.GetRatio = dispatch.Shared, 1, 0
	p := mustMake(t, o)
	// On one key, every round that meets a write is lost.
	for _, contested := range []float64{0, 0.05, 0.5, 1} {
		counted := Counted{Sizes: []model.RoundSize{{Ops: 100, Share: 1}}, Batches: 1, CPUWrites: []model.RoundSize{{Ops: 200, Share: contested}}, Crossing: 1}
		near(t, "share of rounds aborted", p.ConflictsGiven(counted).Aborted, contested, 0.01)
	}
}

func pick[T int | float64 | string | time.Duration](random *rand.Rand, from ...T) T {
	return from[random.IntN(len(from))]
}

func TestExtremesGiveSaneFigures(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 25 {
		o := Default()
		w := &o.Workload
		w.Keys, w.Multiget = pick(random, 1, 2, 1000, 1<<31-1), pick(random, 1, 10_000)
		w.Zipf, w.GetRatio = pick(random, 0, 1, 5, 1e6), pick(random, 0, 0.5, 1)
		w.ValueSize, w.TTL = workload.Uniform(0, pick(random, 0, 100, 1<<30)), workload.Fixed(pick(random, 0, 1))
		o.Threads, o.Connections, o.Depth = pick(random, 1, 2, 1024), pick(random, 1, 60_000), pick(random, 1, 64, 1<<20)
		o.Rate, o.Granule, o.MemoryMiB = pick(random, 0, 0.01, 1e9), pick(random, 64, 64<<10), pick(random, 2048, mostMiB)
		o.Dispatch = dispatch.Mode(pick(random, "adaptive", "affinity", "shared"))
		o.Costs.Launch, o.Costs.Op = pick(random, 1, time.Second), pick(random, 1, time.Second)
		p, err := Make(o)
		if err == nil {
			_, err = json.Marshal(p) // refuses NaN and infinities
		}
		if err != nil {
			t.Fatalf("%+v: %v", o, err)
		}
		r := p.Rounds
		for _, share := range []float64{p.Memory.MissShare, p.CPU.AbortShare, p.CPU.SerialShare, r.AbortShare, r.LostShare, r.DeviceShare} {
			if share < 0 || share > 1 {
				t.Fatalf("%+v: %+v", o, p.Prediction)
			}
		}
	}
}

package hetm_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

const (
	accounts = 32
	spacing  = rigSize / accounts
	opening  = 100
	counter  = 64 // every client also counts its jobs here, by reduction
)

// bank makes transfers and audits on both sides until enough says so, and
// returns the first anomaly. Every balance must end as the committed transfers
// imply, so a transfer that is lost or applied twice shows.
func bank(r *rig, seed uint64, enough func(jobs int) bool) error {
	var anomaly atomic.Pointer[error]
	fail := func(format string, a, b int64) {
		err := fmt.Errorf(format, a, b)
		anomaly.CompareAndSwap(nil, &err)
	}
	var balances [accounts]atomic.Int64
	for i := range balances {
		balances[i].Store(r.onCPU(step{op: add, a: int64(i) * spacing, n: opening}))
	}
	r.observe = func(s step, sum int64) {
		if s.op == audit && sum != accounts*opening {
			fail("a running audit saw %d, not %d", sum, accounts*opening)
		}
	}
	home := func(s step) dispatch.Side { return dispatch.CPU + dispatch.Side(s.a/(rigSize/2)) }
	var jobs atomic.Int64
	var wg sync.WaitGroup
	for client := range uint64(6) {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, client))
			for !enough(int(jobs.Load())) && anomaly.Load() == nil {
				steps := []step{{op: reduce, a: counter, n: 1}}
				for range 1 + rng.IntN(12) {
					s := step{transfer, rng.Int64N(accounts) * spacing, 0, rng.Int64N(60)}
					switch s.b = s.a/partition*partition + rng.Int64N(accounts/rigPartitions)*spacing; rng.IntN(16) {
					case 0:
						s.b = rng.Int64N(accounts) * spacing
					case 1:
						s = step{audit, 0, spacing, accounts}
					case 2:
						s = step{audit, rigSize - spacing, -spacing, accounts}
					}
					steps = append(steps, s)
				}
				_, requests := r.submit(either, home, steps...)
				for i, s := range steps {
					if s.op == transfer && requests[i].Err == nil {
						balances[s.a/spacing].Add(-s.n)
						balances[s.b/spacing].Add(s.n)
					}
				}
				jobs.Add(1)
			}
		})
	}
	wg.Wait()
	for i := range balances {
		if got, want := r.onCPU(step{a: int64(i) * spacing}), balances[i].Load(); got != want || got < 0 {
			fail("an account holds %d, not %d", got, want)
		}
	}
	if got := r.onCPU(step{a: counter}); got != jobs.Load() {
		fail("counted %d jobs, not %d", got, jobs.Load())
	}
	if err := anomaly.Load(); err != nil {
		return *err
	}
	return nil
}

// contended says when a run has shown what it set out to: commits on both sides,
// and rounds that aborted. The deadline only ends a run that never will.
func (r *rig) contended(minJobs int) func(int) bool {
	start := time.Now()
	return func(jobs int) bool {
		if jobs < minJobs {
			return false
		}
		d := r.dispatcher.Stats()
		if r.Stats().RoundsAborted >= 3 && d.DeviceCommits > 0 && d.CPUCommits > 0 || time.Since(start) > time.Minute {
			return true
		}
		testdevice.EndLongRest(start, d.BackOffs)
		return false
	}
}

func runBank(t *testing.T, seed uint64, o hetm.Options, mode dispatch.Mode, guest devices.Guest) *rig {
	t.Helper()
	r := newRig(t, o, dispatch.Options{Mode: mode, Workers: 3, MinBatch: 1, MaxBatch: 16}, devices.EmulatorOptions{Guest: guest, Threads: 3})
	r.device.Jitter(seed)
	if err := bank(r, seed, r.contended(150)); err != nil {
		t.Error(err)
	}
	r.check(t)
	if s, d := r.Stats(), r.dispatcher.Stats(); s.RoundsAborted == 0 || d.DeviceCommits == 0 || d.CPUCommits == 0 {
		t.Errorf("no contention: %+v %+v", s, d)
	}
	return r
}

func TestBank(t *testing.T) {
	seed := uint64(0)
	for _, guest := range guests {
		for _, deviceGuest := range deviceGuests {
			for _, policy := range policies {
				for _, mode := range modes {
					seed++
					t.Run(fmt.Sprint(guest, ",", deviceGuest, ",", policy, ",", mode), func(t *testing.T) {
						runBank(t, seed, hetm.Options{Guest: guest, Policy: policy}, mode, deviceGuest)
					})
				}
			}
		}
	}
}

func TestBankUnderOddOptions(t *testing.T) {
	for name, o := range map[string]hetm.Options{
		"basic":               {Basic: true},
		"no early validation": {NoEarlyValidation: true},
		"coarse granule":      {Granule: 16 << 10, ShadowSize: 4 << 20},
		"overflowing log":     {ChunkSize: 64, LogSize: 64},
		"overlapping merges":  {ChunkSize: 64, RoundLength: 1},
		"tiny shadow":         {ShadowSize: 1024},
		"impatient":           {Patience: 1, Retries: 1},
	} {
		for _, o.Policy = range policies {
			t.Run(name+","+string(o.Policy), func(t *testing.T) { runBank(t, 7, o, dispatch.Shared, devices.PRSTM) })
		}
	}
}

func TestBankCatchesBrokenValidation(t *testing.T) {
	r := newRig(t, hetm.Options{}, dispatch.Options{Mode: dispatch.Shared}, devices.EmulatorOptions{})
	r.device.Jitter(1)
	r.device.BreakValidation()
	deadline := time.Now().Add(time.Minute)
	err := bank(r, 1, func(int) bool { return time.Now().After(deadline) })
	if errors.Join(err, r.Check()) == nil {
		t.Error("no anomaly")
	}
}

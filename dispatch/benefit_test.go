package dispatch

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

// simulate runs an account for a minute of load. speed is the rate with the
// device over the rate without, at each moment. It returns the throughput over
// the CPU's alone, and the share of the last half in which the device was used.
func simulate(noise float64, speed func(at time.Duration) float64) (throughput, used float64) {
	const windows, cpuAlone = 6000, 10_000
	a, rng := account{credit: freshCredit}, rand.New(rand.NewPCG(1, 1))
	for i := range windows {
		s, rate := sample{planned: beat, took: beat, charged: beat}, 1.0
		if a.usesDevice() {
			rate, s.deviceBusy = speed(time.Duration(i)*beat), beat
			used += float64(i/(windows/2)) / (windows / 2)
		}
		s.requests = uint64(cpuAlone * rate * (1 + noise*(2*rng.Float64()-1)))
		if s.deviceBusy > 0 {
			s.onDevice = s.requests / 2
		}
		throughput += rate / windows
		a.add(s)
	}
	return throughput, used
}

func TestTheDeviceIsUsedAsFarAsItDoesNoHarm(t *testing.T) {
	for _, noise := range []float64{0, 0.2} {
		for _, tc := range []struct{ speed, throughput, leastUsed, mostUsed float64 }{
			{1.8, 1.75, 0.95, 1},
			{1.2, 1.17, 0.85, 1},
			{1, 0.999, 0.55, 1},
			{0.93, 0.955, 0.3, 0.7},
			{0.8, 0.985, 0.01, 0.08},
			{0.7, 0.99, 0.005, 0.03},
			{0.01, 0.99, 0.002, 0.01},
		} {
			throughput, used := simulate(noise, func(time.Duration) float64 { return tc.speed })
			if throughput < tc.throughput || used < tc.leastUsed || used > tc.mostUsed {
				t.Errorf("%+v with noise %v: throughput %.3f, used %.3f", tc, noise, throughput, used)
			}
		}
	}
}

func TestADeviceThatHelpsAgainComesBack(t *testing.T) {
	_, used := simulate(0.2, func(at time.Duration) float64 {
		if at < 28*time.Second {
			return 0.2
		}
		return 1.5
	})
	if used < 0.9 {
		t.Errorf("used %.3f", used)
	}
}

func TestADeviceIsNotCreditedWithWhatTheCPUCommits(t *testing.T) {
	a := account{credit: freshCredit, cpuRate: 1e6} // measured while the machine was busy
	for range 8 {
		a.add(sample{planned: beat, took: beat, charged: beat, requests: 30_000, onDevice: 3000})
	}
	if a.cpuRate < 2.4e6 {
		t.Errorf("%+v", a)
	}
}

func TestLightLoadAndIdleTimeAreNotBlamedOnTheDevice(t *testing.T) {
	a := account{credit: freshCredit, cpuRate: 1e6}
	for _, s := range []sample{{took: beat, requests: 100}, {took: 5 * beat, requests: 5000}, {took: time.Minute}} {
		s.planned, s.charged = beat, s.took
		for range 100 {
			if a.add(s); !a.usesDevice() {
				t.Fatalf("after %+v: %+v", s, a)
			}
		}
	}
}

func TestCatchingUpIsChargedOnlyWhereItWouldRecur(t *testing.T) {
	for writes, wantRest := range map[uint64]bool{0: false, 5000: true} {
		a := account{credit: freshCredit, cpuRate: 1e6}
		for range 10 {
			a.add(sample{planned: beat, took: beat, charged: beat, deviceBusy: beat, requests: 5000, writes: writes, lagged: true})
		}
		if a.resting != wantRest {
			t.Errorf("%d writes in a window: %+v", writes, a)
		}
	}
}

func TestADebtEndsWithTheWritesThatMadeIt(t *testing.T) {
	a := account{credit: deepestDebt, resting: true}
	s := sample{planned: beat, took: beat, charged: beat, requests: 10_000, writes: 10_000, lagged: true}
	for range 50 {
		a.add(s)
	}
	if s.writes = 0; a.usesDevice() {
		t.Fatalf("%+v", a)
	}
	if a.add(s); !a.usesDevice() {
		t.Errorf("%+v", a)
	}
}

func TestAQuotaChargesForTheDevicesCore(t *testing.T) {
	twoCores := totals{at: beat, cpuTime: 2 * beat}
	for quota, want := range map[float64]time.Duration{0: beat, 1: 2 * beat, 4: beat} {
		if got := twoCores.since(totals{}, quota).charged; got != want {
			t.Errorf("a quota of %v: charged %v, want %v", quota, got, want)
		}
	}
}

func TestAdaptiveRestsASlowDeviceAndTriesItAgain(t *testing.T) {
	b := newBench(t, Options{})
	b.governor.due.Store(0)
	b.device.SetHook(func(faulty.Phase) error { time.Sleep(2 * time.Millisecond); return nil })
	j := job(Device, 64, 0)
	runUntil := func(what string, done func(Stats) bool) {
		for deadline := time.Now().Add(time.Minute); !done(b.Stats()); b.Run(j) {
			if time.Now().After(deadline) {
				t.Fatalf("never saw %s: %+v", what, b.Stats())
			}
		}
	}
	runUntil("a rest", func(s Stats) bool { return s.BackOffs > 0 })
	// A window that ended here after a long stall would forgive the device.
	before, due := b.Stats(), b.governor.due.Swap(math.MaxInt64)
	if b.Run(j); ranOn(j, CPU) != 64 {
		t.Error("a resting device got work")
	}
	// And a stall in a device call would have made the debt last for up to a minute.
	b.governor.account.credit = 0
	b.governor.due.Store(due)
	runUntil("another try", func(s Stats) bool { return s.DeviceCommits > before.DeviceCommits })
}

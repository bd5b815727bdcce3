package hetm_test

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func TestBankSurvivesTheDevice(t *testing.T) {
	variants := []hetm.Options{{}, {ChunkSize: 64, RoundLength: 1}, {Policy: hetm.FavorDevice}}
	for _, phase := range faulty.Phases {
		for _, how := range []string{"fails", "hangs", "panics"} {
			for i, o := range variants {
				t.Run(fmt.Sprint(phase, " ", how, " ", i), func(t *testing.T) {
					t.Parallel()
					o.DeviceTimeout = 200 * time.Millisecond
					r := newRig(t, o, dispatch.Options{Mode: dispatch.Shared, MaxBatch: 16}, devices.EmulatorOptions{})
					var calls atomic.Int64
					var healed atomic.Bool
					r.device.SetHook(func(p faulty.Phase) error {
						if p == faulty.Open && calls.Load() >= 20 && !healed.Load() {
							return errors.New("still broken")
						}
						if p != phase || calls.Add(1) != 20 {
							return nil
						}
						switch how {
						case "hangs":
							await(t, "the CPU carry on alone", healed.Load)
							return nil
						case "panics":
							panic("broken")
						}
						return errors.New("broken")
					})
					// Down, then 50 jobs on the CPU alone, then up, then more on the device.
					var downAt, commitsThen atomic.Int64
					deadline := time.Now().Add(time.Minute)
					err := bank(r, 1, func(jobs int) bool {
						time.Sleep(100 * time.Microsecond)
						commits := int64(r.dispatcher.Stats().DeviceCommits)
						if calls.Load() >= 20 && !r.Stats().DeviceUp {
							downAt.CompareAndSwap(0, int64(jobs)+1)
						}
						if at := downAt.Load(); at > 0 && int64(jobs) > at+50 && !healed.Load() {
							commitsThen.Store(commits)
							healed.Store(true)
						}
						return healed.Load() && commits > commitsThen.Load()+50 || time.Now().After(deadline)
					})
					if err != nil || time.Now().After(deadline) {
						t.Fatalf("%v; %+v", err, r.Stats())
					}
					await(t, "equal replicas", func() bool { return r.Check() == nil })
				})
			}
		}
	}
}

func TestCloseDoesNotWaitForAHungDevice(t *testing.T) {
	r := quietRig(t, hetm.Options{DeviceTimeout: 20 * time.Millisecond})
	release := make(chan struct{})
	defer close(release)
	r.atLaunch(func(int) { <-release })
	_, requests := r.submit(deviceOnly, func(step) dispatch.Side { return dispatch.Device }, step{op: add, n: 1})
	if !errors.Is(requests[0].Err, dispatch.ErrNoDevice) {
		t.Errorf("a kernel-only request got %v", requests[0].Err)
	}
	if err := r.Close(); err != nil || r.Stats().DeviceFaults != 1 {
		t.Errorf("%v; %+v", err, r.Stats())
	}
}

// badCloser is a device that works until it is closed.
type badCloser struct {
	hetm.Device
	misbehave func()
}

func (d badCloser) Close() error {
	err := d.Device.Close()
	d.misbehave()
	return err
}

func TestARegionClosesWhateverItsDeviceDoes(t *testing.T) {
	release := make(chan struct{})
	defer close(release)
	for name, misbehave := range map[string]func(){
		"returns": func() {},
		"hangs":   func() { <-release },
		"panics":  func() { panic("broken") },
	} {
		region, err := hetm.NewRegion(rigSize, hetm.Options{DeviceTimeout: 20 * time.Millisecond})
		if err != nil {
			t.Fatal(err)
		}
		emulator, _ := devices.NewEmulator(devices.EmulatorOptions{})
		if _, err := dispatch.New[*script](region, dispatch.Options{Device: badCloser{emulator, misbehave}}); err != nil {
			t.Fatal(err)
		}
		var closed, refused atomic.Bool
		go func() {
			_ = region.Close() // a panic is reported only if it comes before the timeout
			closed.Store(true)
			refused.Store(region.Check() != nil)
		}()
		await(t, "Close return when the device's "+name, closed.Load)
		await(t, "Check refuse a closed region", refused.Load)
	}
}

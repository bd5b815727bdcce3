package hetm_test

import (
	"errors"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

// The reader writes only where the device has not been, so its reads alone tie it
// to the write that is discarded.
func TestWhatReadADiscardedWriteRunsAgain(t *testing.T) {
	large := make([]byte, 150<<10)
	for name, finish := range map[string]func(hetm.Tx) error{
		"reads":  func(hetm.Tx) error { return nil },
		"aborts": func(hetm.Tx) error { return errors.New("undo") },
		"writes": func(tx hetm.Tx) error { tx.Store(partition, 1); return nil },
		"runs alone": func(tx hetm.Tx) error {
			tx.Write(partition, large)
			tx.Write(partition, large)
			return nil
		},
	} {
		r := quietRig(t, hetm.Options{Policy: hetm.FavorDevice})
		var wg sync.WaitGroup
		var saw uint64
		r.atLaunch(func(n int) {
			if n > 1 {
				return
			}
			ran := make(chan struct{}, 2)
			wg.Go(func() {
				r.worker.Run(make([]bool, 3), func(tx hetm.Tx, i int) error {
					switch i {
					case 0:
						tx.Store(0, tx.Load(0)+100)
					case 1:
						saw = tx.Load(0)
						return finish(tx)
					default:
						ran <- struct{}{}
					}
					return nil
				})
			})
			<-ran
		})
		device := r.onDevice(step{op: add, n: 1})[0]
		if wg.Wait(); device != 1 || saw != 101 || (r.Stats().CPUSerial > 0) != (name == "runs alone") {
			t.Errorf("a transaction that %s saw %d, and the device counted %d; %+v", name, saw, device, r.Stats())
		}
		r.check(t)
	}
}

// The host still has the CPU's writes, so running them again would count them twice.
func TestTheCPUKeepsARoundThatTheDeviceWinsButNeverDelivers(t *testing.T) {
	for _, failing := range []faulty.Phase{faulty.Apply, faulty.Seal, faulty.Fetch} {
		r := quietRig(t, hetm.Options{Policy: hetm.FavorDevice})
		var wg sync.WaitGroup
		rival := sync.OnceFunc(func() { r.cpuRival(&wg, make([]int64, 1)) })
		r.device.SetHook(func(p faulty.Phase) error {
			switch p {
			case faulty.Launch:
				rival()
			case failing:
				return errors.New("broken")
			}
			return nil
		})
		r.submit(either, func(step) dispatch.Side { return dispatch.Device }, step{op: add, n: 1})
		if wg.Wait(); r.onCPU(step{}) != 101 || r.Stats().CPUDiscarded != 0 {
			t.Errorf("a fault in %v: counted %d; %+v", failing, r.onCPU(step{}), r.Stats())
		}
	}
}

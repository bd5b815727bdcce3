package hetm_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func fill(r *hetm.Region, addr, n int, b byte, forKernels bool) {
	r.Privatize(addr, n)
	copy(r.Bytes(addr, n), bytes.Repeat([]byte{b}, n))
	r.Filled(addr, n, forKernels)
}

func TestAFillReachesKernelsOnlyIfAsked(t *testing.T) {
	r := quietRig(t, hetm.Options{})
	fill(r.Region, 0, partition, 1, false)
	if r.onDevice(step{a: partition}); r.Lag() != 0 || r.Stats().BytesToDevice > 100 || pauses(r.Stats()) != 0 {
		t.Errorf("a fill that no kernel reads: lag %d; %+v", r.Lag(), r.Stats())
	}
	fill(r.Region, partition, 8, 2, true)
	if got := r.onDevice(step{a: partition})[0]; got != 0x0202020202020202 {
		t.Errorf("the kernel read %#x", got)
	}
	r.onDevice(step{op: reduce, a: 2 * partition, n: 1})
	if got := r.onCPU(step{a: 64}); got != 0x0101010101010101 {
		t.Errorf("a transaction read %#x", got)
	}
	r.check(t)
	r.Bytes(3*partition, 1)[0] = 1
	if r.Check() == nil {
		t.Error("Check missed a write that was never reported")
	}
}

func TestATransactionWithAnOldAddressNeitherSeesNorSpoilsAFill(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		const block, other = 64 << 10, 128 << 10
		w, rival := r.NewWorker(), r.NewWorker()
		for _, access := range []func(tx hetm.Tx, addr int){
			func(tx hetm.Tx, addr int) {
				if tx.Load(addr) != 0 {
					t.Error("read the fill")
				}
			},
			func(tx hetm.Tx, addr int) {
				if tx.Store(addr, 0); addr == block && r.Bytes(block, 1)[0] != 7 {
					t.Error("wrote into the fill")
				}
			},
		} {
			do(t, rival, func(tx hetm.Tx) { tx.Store(0, block) })
			attempts := 0
			do(t, w, func(tx hetm.Tx) {
				addr := int(tx.Load(0))
				if attempts++; attempts == 1 {
					do(t, rival, func(tx hetm.Tx) { tx.Store(0, other) })
					fill(r, block, 4096, 7, false)
				}
				access(tx, addr)
			})
			if attempts != 2 || bytes.Count(r.Bytes(block, 4096), []byte{7}) != 4096 {
				t.Errorf("%d attempts", attempts)
			}
		}
	})
}

func TestPrivatizeWaitsForAWriteToBeUndone(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{Guest: hetm.McRT})
	var wg sync.WaitGroup
	_ = r.NewWorker().Do(func(tx hetm.Tx) error {
		tx.Store(0, 1)
		wg.Go(func() { fill(r, 0, 64, 7, false) })
		for range 1000 {
			runtime.Gosched()
		}
		return errors.New("undo")
	})
	if wg.Wait(); r.Bytes(0, 1)[0] != 7 {
		t.Error("the undo log overwrote the fill")
	}
}

// releaser counts the bytes that its device has given back.
type releaser struct {
	*faulty.Device
	bytes atomic.Int64
}

func (d *releaser) Release(addr, n int) error {
	defer d.bytes.Add(int64(n))
	return d.Device.Release(addr, n)
}

func TestReleaseReachesAnIdleDeviceAndKeepsLaterWrites(t *testing.T) {
	r := newRegion(t, 16<<20, hetm.Options{})
	emulator, _ := devices.NewEmulator(devices.EmulatorOptions{})
	device, w := &releaser{Device: faulty.Wrap(emulator)}, r.NewWorker()
	if _, err := dispatch.New[*script](r, dispatch.Options{Device: device}); err != nil {
		t.Fatal(err)
	}
	fill(r, 0, 16<<20, 1, false)
	if err := r.Check(); err != nil {
		t.Fatal(err)
	}
	// The later write is in the cut that ships before the device's pages go.
	do(t, w, func(tx hetm.Tx) { tx.Store(8192, 5) })
	written := make(chan struct{})
	device.SetHook(func(faulty.Phase) error { <-written; return nil })
	r.Release(4096, 4096)
	r.Release(8192, 12<<20)
	do(t, w, func(tx hetm.Tx) { tx.Store(1<<20, 9) })
	close(written)
	await(t, "the release", func() bool { return device.bytes.Load() == 4096+12<<20 })
	await(t, "the later write on the device", func() bool {
		var b [1]byte
		return r.Lag() == 0 && emulator.Read(1<<20, b[:]) == nil && b[0] == 9
	})
	for addr, want := range map[int]byte{4095: 1, 4096: 0, 8192: 0, 8191 + 12<<20: 0, 8192 + 12<<20: 1} {
		var b [1]byte
		if err := emulator.Read(addr, b[:]); err != nil || b[0] != want || r.Bytes(addr, 1)[0] != want {
			t.Errorf("address %d: %d on the device and %d on the host, want %d: %v", addr, b[0], r.Bytes(addr, 1)[0], want, err)
		}
	}
	if err := r.Check(); err != nil {
		t.Error(err)
	}
}

// Blocks go from transactions to fills to the system and back, beside rounds.
func TestDirectUseKeepsTheReplicasEqual(t *testing.T) {
	for _, policy := range policies {
		r := quietRig(t, hetm.Options{Policy: policy, ChunkSize: 256, LogSize: 4096})
		r.device.Jitter(1)
		var wg sync.WaitGroup
		for p := range rigPartitions {
			wg.Go(func() {
				rng, w := rand.New(rand.NewPCG(1, uint64(p))), r.NewWorker()
				for i := range uint64(200) {
					block := p*partition + rng.IntN(4)*32<<10
					switch r.Privatize(block, 32<<10); rng.IntN(3) {
					case 0:
						r.Release(block, 32<<10)
					case 1:
						fill(r.Region, block, 32<<10, byte(i), i%2 == 0)
					}
					do(t, w, func(tx hetm.Tx) { tx.Store(block, i) })
					if got := r.onDevice(step{op: add, a: int64(block), n: 1})[0]; got != int64(i+1) {
						t.Errorf("%s: the kernel made %d of %d", policy, got, i)
					}
				}
			})
		}
		wg.Wait()
		r.check(t)
	}
}

func TestAttachRefusesARegionThatHasBeenFilled(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	fill(r, 0, 8, 1, true)
	device, _ := devices.NewEmulator(devices.EmulatorOptions{})
	if _, err := dispatch.New[*script](r, dispatch.Options{Device: device}); err == nil {
		t.Error("attached a device that lacks the fill")
	}
}

// While the driver looks for what was written since a release, a running
// transaction makes such a block look empty.
func TestAReleaseIsNotFooledByARunningTransaction(t *testing.T) {
	const page = 8192
	r := quietRig(t, hetm.Options{Guest: hetm.McRT})
	var wg sync.WaitGroup
	var read atomic.Bool
	r.atLaunch(func(n int) {
		if n > 1 {
			return
		}
		r.Release(page, 4096)
		r.onCPU(step{op: add, a: page, n: 5})
		written := make(chan struct{})
		wg.Go(func() {
			_ = r.worker.Do(func(tx hetm.Tx) error {
				tx.Store(page, 0)
				close(written)
				await(t, "a pause or the kernel's read", func() bool { return r.PauseWanted() || read.Load() })
				return errors.New("undo")
			})
		})
		<-written
	})
	r.onDevice(step{})
	if got := r.onDevice(step{a: page})[0]; got != 5 {
		t.Errorf("the kernel read %d", got)
	}
	read.Store(true)
	wg.Wait()
	r.check(t)
}

// A clock that went back would give two commits one version, and so hide the second.
func TestPrivatizeLosesNoTickToATransactionThatRunsAlone(t *testing.T) {
	const alone = 2000
	r := newRegion(t, rigSize, hetm.Options{Guest: hetm.TL2})
	var w *hetm.Worker
	for range 500 { // the more clocks to pass, the longer the race is open
		w = r.NewWorker()
	}
	var stop atomic.Bool
	var wg sync.WaitGroup
	var lines atomic.Uint64
	wg.Go(func() {
		for ; !stop.Load(); lines.Add(4096 / hetm.LineSize) {
			r.Privatize(4096, 4096)
		}
	})
	await(t, "the first Privatize", func() bool { return lines.Load() > 0 })
	for range alone {
		w.Irrevocably(func(tx hetm.Tx) { tx.Store(0, 1) })
	}
	stop.Store(true)
	if wg.Wait(); r.SharedClock() != lines.Load()+alone {
		t.Errorf("the clock is at %d after %d ticks", r.SharedClock(), lines.Load()+alone)
	}
}

// The device holds the block's old bytes, so a round that it won would send those back.
func TestAFillOutlastsARoundThatFavorsTheDevice(t *testing.T) {
	r := quietRig(t, hetm.Options{Policy: hetm.FavorDevice})
	r.atLaunch(func(n int) {
		if n == 1 {
			fill(r.Region, 64, 8, 1, true)
		}
	})
	if got := r.onDevice(step{op: add, n: 1})[0]; got != 1 || r.onCPU(step{a: 64}) != 0x0101010101010101 {
		t.Errorf("the device counted %d, and the fill is %#x", got, r.onCPU(step{a: 64}))
	}
	r.check(t)
}

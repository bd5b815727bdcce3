package hetm_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func quietRig(t *testing.T, o hetm.Options) *rig {
	return newRig(t, o, dispatch.Options{Mode: dispatch.Affinity}, devices.EmulatorOptions{})
}

// atLaunch runs fn just before each launch, after the cut that precedes it. n counts from 1.
func (r *rig) atLaunch(fn func(n int)) {
	n := 0
	r.device.SetHook(func(p faulty.Phase) error {
		if p == faulty.Launch {
			n++
			fn(n)
		}
		return nil
	})
}

func TestAConflictDiscardsOnlyWhatItTouches(t *testing.T) {
	r := quietRig(t, hetm.Options{})
	r.onCPU(step{op: add, a: 2 * partition, n: 10})
	r.atLaunch(func(n int) {
		if n == 1 {
			r.onCPU(step{op: add, a: 0, n: 100})
			r.onCPU(step{op: add, a: 128, n: 5})
			r.onCPU(step{op: add, a: 2 * partition, n: 10})
		}
	})
	got := r.onDevice(
		step{op: add, a: 0, n: 1},                       // conflicts
		step{op: load, a: 128},                          // a snapshot read of a word that the CPU then writes
		step{op: add, a: partition, n: 1},               // in another partition
		step{transfer, 2 * partition, 3 * partition, 1}, // conflicts, and ties two partitions
		step{op: add, a: 3*partition + 64, n: 1},        // falls with it
	)
	s := r.Stats()
	if got[0] != 101 || got[1] != 0 || got[2] != 1 || got[4] != 1 || r.onCPU(step{a: 2 * partition}) != 19 {
		t.Errorf("results %v", got)
	}
	if s.DeviceDiscarded != 3 || s.SnapshotReads != 1 || s.Rounds != 2 || s.RoundsAborted != 1 || s.WastedTime == 0 {
		t.Errorf("%+v", s)
	}
	r.check(t)
}

func TestTheDeviceSeesEveryAcknowledgedWrite(t *testing.T) {
	r := quietRig(t, hetm.Options{ChunkSize: 256, LogSize: 512})
	for i := range int64(200) {
		for j := range i % 20 { // sometimes more than the logs hold
			r.onCPU(step{op: add, a: 4096 * (j + 1), n: 1})
		}
		r.onCPU(step{op: add, n: 1})
		if got := r.onDevice(step{op: load})[0]; got != 2*i+1 {
			t.Fatalf("the device read %d, want %d", got, 2*i+1)
		}
		r.onDevice(step{op: add, n: 1})
		if got := r.onCPU(step{op: load}); got != 2*i+2 {
			t.Fatalf("the CPU read %d, want %d", got, 2*i+2)
		}
	}
	r.check(t)
}

func TestLogsStayBoundedWhileTheDeviceIdles(t *testing.T) {
	r := quietRig(t, hetm.Options{ChunkSize: 1024, LogSize: 4096})
	for i := range int64(50_000) {
		r.onCPU(step{op: add, a: i % 64 * 64, n: 1})
	}
	if r.Lag() == 0 || r.Stats().BytesToDevice != 0 {
		t.Errorf("behind: %v; %+v", r.Lag() > 0, r.Stats())
	}
	r.onDevice(step{op: load})
	if n := r.Stats().BytesToDevice; r.Lag() > 0 || n > 16<<10 {
		t.Errorf("catching up took %d bytes", n)
	}
	r.check(t)
}

func TestReductionsCrossSidesWithoutConflict(t *testing.T) {
	for _, guest := range deviceGuests {
		r := newRig(t, hetm.Options{}, dispatch.Options{Mode: dispatch.Affinity}, devices.EmulatorOptions{Guest: guest, Threads: 2})
		sum, least := step{reduce, 0, int64(hetm.Add), 1}, step{reduce, 8, int64(hetm.Min), -5}
		r.atLaunch(func(n int) {
			if n <= 2 {
				r.onCPU(step{reduce, 0, int64(hetm.Add), 100})
				r.onCPU(step{reduce, 8, int64(hetm.Min), -3})
			}
		})
		r.onDevice(sum, sum, least, sum)
		if a, b, s := r.onCPU(step{}), r.onCPU(step{a: 8}), r.Stats(); a != 103 || b != -5 || s.RoundsAborted+s.DeviceConflicts != 0 {
			t.Errorf("%s: sum %d, minimum %d, %+v", guest, a, b, s)
		}
		r.onDevice(sum, step{op: add, a: 0}) // a read of the word does conflict
		if a, s := r.onCPU(step{}), r.Stats(); a != 204 || s.RoundsAborted != 1 {
			t.Errorf("%s: sum %d, %+v", guest, a, s)
		}
		r.check(t)
	}
}

// cpuRival starts n CPU increments of word 0, as one Run, and returns once they
// have committed speculatively.
func (r *rig) cpuRival(wg *sync.WaitGroup, results []int64) {
	ran := make(chan struct{})
	var once sync.Once
	w := r.NewWorker()
	wg.Go(func() {
		w.Run(make([]bool, len(results)+1), func(tx hetm.Tx, i int) (err error) {
			if i == len(results) {
				once.Do(func() { close(ran) })
			} else {
				results[i], err = step{op: add, n: 100}.run(tx)
			}
			return err
		})
	})
	<-ran
}

func TestPoliciesPickTheLoser(t *testing.T) {
	for _, tc := range []struct {
		policy      hetm.Policy
		cpu, device int
		cpuLoses    bool
	}{
		{hetm.FavorCPU, 1, 3, false},
		{hetm.FavorDevice, 3, 1, true},
		{hetm.MostCommits, 3, 2, false},
		{hetm.MostCommits, 2, 3, true},
	} {
		r := quietRig(t, hetm.Options{Policy: tc.policy})
		var wg sync.WaitGroup
		cpu := make([]int64, tc.cpu)
		r.atLaunch(func(n int) {
			if n == 1 {
				r.cpuRival(&wg, cpu)
			}
		})
		steps := make([]step, tc.device)
		for i := range steps {
			steps[i] = step{op: add, n: 1}
		}
		device := r.onDevice(steps...)
		wg.Wait()
		wantCPU, wantDevice, s := int64(100), int64(100*tc.cpu+1), r.Stats()
		if tc.cpuLoses {
			wantCPU, wantDevice = int64(100+tc.device), 1
		}
		if cpu[0] != wantCPU || device[0] != wantDevice || (s.CPUDiscarded > 0) != tc.cpuLoses || (s.DeviceDiscarded > 0) == tc.cpuLoses {
			t.Errorf("%+v: CPU saw %v, device %v; %+v", tc, cpu, device, s)
		}
		r.check(t)
	}
}

func TestTheDeviceDoesNotStarve(t *testing.T) {
	r := quietRig(t, hetm.Options{Patience: 3})
	var wg sync.WaitGroup
	r.atLaunch(func(n int) {
		if n <= 3 {
			r.onCPU(step{op: add, n: 100})
			return
		}
		r.onCPU(step{op: load}) // reads go on
		w, tried := r.NewWorker(), make(chan struct{}, 2)
		wg.Go(func() {
			_ = w.Do(func(tx hetm.Tx) error {
				tx.Store(0, tx.Load(0)+100)
				tried <- struct{}{}
				return nil
			})
		})
		<-tried
	})
	got := r.onDevice(step{op: add, n: 1})[0]
	wg.Wait()
	if s := r.Stats(); got != 301 || s.RoundsAborted != 3 || s.RoundsFenced != 1 || r.onCPU(step{}) != 401 {
		t.Errorf("the device saw %d; %+v", got, s)
	}
}

func TestTheCPUDoesNotStarve(t *testing.T) {
	r := quietRig(t, hetm.Options{Policy: hetm.FavorDevice, Patience: 2})
	r.device.Jitter(3)
	var stop atomic.Bool
	var wg sync.WaitGroup
	var device atomic.Int64
	for range 3 {
		wg.Go(func() {
			for ; !stop.Load(); device.Add(1) {
				r.onDevice(step{op: add, n: 1})
			}
		})
	}
	cpu := int64(0)
	for deadline := time.Now().Add(time.Minute); r.Stats().CPUDiscarded < 20 && time.Now().Before(deadline); cpu++ {
		before := r.Stats().CPUDiscarded
		r.onCPU(step{op: add, n: 1})
		if n := r.Stats().CPUDiscarded - before; n > 2 {
			t.Errorf("one transaction was discarded %d times", n)
		}
	}
	stop.Store(true)
	wg.Wait()
	if got := r.onCPU(step{}); got != cpu+device.Load() || r.Stats().CPUDiscarded == 0 {
		t.Errorf("counted %d, want %d; %+v", got, cpu+device.Load(), r.Stats())
	}
}

// twoBatches arranges for a second job to be waiting when the first has run.
func (r *rig) twoBatches(t *testing.T, first, second step, between func()) (a, b int64) {
	var wg sync.WaitGroup
	r.atLaunch(func(n int) {
		if n == 1 {
			wg.Go(func() { b = r.onDevice(second)[0] })
			await(t, "the second job", func() bool { return r.dispatcher.Stats().GPUQ > 0 })
			between()
		}
	})
	a = r.onDevice(first)[0]
	wg.Wait()
	return a, b
}

func TestEarlyValidationSavesLaterBatches(t *testing.T) {
	for _, off := range []bool{false, true} {
		r := quietRig(t, hetm.Options{RoundLength: time.Hour, NoEarlyValidation: off})
		r.twoBatches(t, step{op: add, n: 1}, step{op: add, a: 64, n: 1}, func() { r.onCPU(step{op: add, n: 100}) })
		wantCut, wantLost := uint64(1), uint64(1)
		if off {
			wantCut, wantLost = 0, 2
		}
		if s := r.Stats(); s.RoundsCut != wantCut || s.DeviceDiscarded != wantLost {
			t.Errorf("off=%v: %+v", off, s)
		}
		r.check(t)
	}
}

func TestTheNextBatchOverlapsTheCopyBack(t *testing.T) {
	for _, basic := range []bool{false, true} {
		r := quietRig(t, hetm.Options{RoundLength: 1, ChunkSize: 64, Basic: basic})
		a, b := r.twoBatches(t, step{op: add, n: 1}, step{op: load}, func() {})
		if s := r.Stats(); a != 1 || b != 1 || (s.Overlaps == 1) == basic {
			t.Errorf("basic=%v: results %d and %d; %+v", basic, a, b, s)
		}
		r.check(t)
	}
}

func TestCheckFindsDivergedReplicas(t *testing.T) {
	r := quietRig(t, hetm.Options{})
	r.onCPU(step{op: add, a: 4096, n: 1})
	r.check(t)
	stray := &hetm.Chunk{Entries: []hetm.Entry{{Line: 64, Lines: 1}}, Data: make([]byte, hetm.LineSize)}
	r.atLaunch(func(int) {
		_, _ = r.device.Device.Validate([]*hetm.Chunk{stray})
		_ = r.device.Device.Apply(0, 0)
	})
	r.onDevice(step{op: load})
	if err := r.Check(); err == nil || !strings.Contains(err.Error(), "address 4096") {
		t.Errorf("got %v", err)
	}
}

func TestAPanicLeavesEarlierTransactionsWhole(t *testing.T) {
	r := quietRig(t, hetm.Options{Policy: hetm.FavorDevice})
	r.atLaunch(func(n int) {
		if n > 1 {
			return
		}
		defer func() { _ = recover() }()
		r.worker.Run(make([]bool, 2), func(tx hetm.Tx, i int) error {
			if i == 1 {
				panic("bug")
			}
			tx.Store(0, 100)
			tx.Store(partition, 100)
			return nil
		})
	})
	r.onDevice(step{op: add, n: 1})
	if a, b := r.onCPU(step{}), r.onCPU(step{a: partition}); a != 101 || b != 100 {
		t.Errorf("the words hold %d and %d, want 101 and 100", a, b)
	}
	r.check(t)
}

func TestAttachRefusesARegionThatHasBeenWritten(t *testing.T) {
	for name, write := range map[string]func(*hetm.Worker){
		"Do":          func(w *hetm.Worker) { _ = w.Do(func(tx hetm.Tx) error { tx.Store(0, 1); return nil }) },
		"Irrevocably": func(w *hetm.Worker) { w.Irrevocably(func(tx hetm.Tx) { tx.Store(0, 1) }) },
	} {
		region, err := hetm.NewRegion(rigSize, hetm.Options{})
		if err != nil {
			t.Fatal(err)
		}
		write(region.NewWorker())
		device, _ := devices.NewEmulator(devices.EmulatorOptions{})
		if _, err := dispatch.New[*script](region, dispatch.Options{Device: device}); err == nil {
			t.Errorf("%s: attached a device that lacks the write", name)
		}
		if err := region.Close(); err != nil {
			t.Error(err)
		}
	}
}

package hetm_test

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
)

// Few machines have the cores, so these tests count what would cost time on them.
func eachCrowd(t *testing.T, test func(t *testing.T, workers int)) {
	for _, workers := range []int{16, 64} {
		t.Run(fmt.Sprint(workers, " workers"), func(t *testing.T) { test(t, workers) })
	}
}

func TestWorkInDifferentPartitionsNeverConflicts(t *testing.T) {
	eachCrowd(t, func(t *testing.T, workers int) {
		for i, mib := range []int{16, 64, 1024, 1025, 4096, 8192} {
			size := mib << 20 / workers
			r := newRegion(t, int64(mib)<<20, hetm.Options{Guest: guests[i%len(guests)], Partitions: workers})
			var wg sync.WaitGroup
			for p := range workers {
				w := r.NewWorker()
				wg.Go(func() {
					w.Run(make([]bool, 200), func(tx hetm.Tx, i int) error {
						tx.Store(p*size, tx.Load(p*size)+1)
						runtime.Gosched() // every other worker runs while this one has its lock
						tx.Write(p*size+4096+i*300, make([]byte, 300))
						return nil
					})
				})
			}
			wg.Wait()
			if s := r.Stats(); s.CPUConflicts != 0 || pauses(s) != 0 || word(t, r, size) != 200 {
				t.Errorf("%d MiB: %+v", mib, s)
			}
			_ = r.Close()
		}
	})
}

func TestManyWritersNeitherDrainTheLogsNorPauseForACut(t *testing.T) {
	eachCrowd(t, func(t *testing.T, workers int) {
		r := newSpiedRig(t, rigSize, hetm.Options{})
		crowd := make([]*hetm.Worker, workers)
		for i := range crowd {
			crowd[i] = r.NewWorker()
		}
		allWrite := func() {
			for i, w := range crowd {
				do(t, w, func(tx hetm.Tx) { tx.Write(4096+i*1024, make([]byte, 1024)); tx.Reduce(0, hetm.Add, 1) })
			}
			if r.Lag() != 0 {
				t.Errorf("a lag of %d", r.Lag())
			}
		}
		allWrite()
		r.onCut(func([]*hetm.Chunk) { allWrite() }) // while the cut holds their chunks
		for round := range int64(20) {
			if got := r.onDevice(step{})[0]; got < (round+1)*int64(workers) {
				t.Fatalf("round %d: the device read %d", round, got)
			}
		}
		if r.onCut(nil); pauses(r.Stats()) != 0 {
			t.Errorf("%+v", r.Stats())
		}
		r.check(t)
	})
}

func TestACrowdOnOneWordStaysExact(t *testing.T) {
	eachCrowd(t, func(t *testing.T, workers int) {
		r := quietRig(t, hetm.Options{})
		var wg sync.WaitGroup
		for range workers {
			w := r.NewWorker()
			wg.Go(func() {
				for i := range 100 {
					if do(t, w, func(tx hetm.Tx) { tx.Store(0, tx.Load(0)+1) }); i%10 == 0 {
						r.onDevice(step{op: reduce, n: 1})
					}
				}
			})
		}
		wg.Wait()
		// A round pauses once to merge, and once more if it is fenced.
		if s := r.Stats(); r.onCPU(step{}) != int64(110*workers) || pauses(s) > s.Rounds+s.RoundsFenced+2*s.CPUSerial+1 || s.CatchUpsFailed != 0 {
			t.Errorf("counted %d; %+v", r.onCPU(step{}), s)
		}
		r.check(t)
	})
}

// The CPU dirties more during each step of a catch-up than the step copies.
func TestNoPauseGrowsWithTheRegion(t *testing.T) {
	const most = 1<<20 + 512<<10 // the logs, and the last stale blocks
	eachCrowd(t, func(t *testing.T, workers int) {
		size := workers << 20
		r := newSpiedRig(t, size, hetm.Options{})
		crowd, at := make([]*hetm.Worker, workers), 0
		for i := range crowd {
			crowd[i] = r.NewWorker()
		}
		flood := func(n int) {
			for i := range n / (16 << 10) {
				do(t, crowd[i%workers], func(tx hetm.Tx) { tx.Write(4096+at, make([]byte, 16<<10)); tx.Store(4096+at, uint64(i)) })
				at = (at + 16<<10) % (size - 1<<20)
			}
		}
		inPause := map[uint64]int{}
		outrun := func(log []*hetm.Chunk) {
			if !r.PauseWanted() {
				flood(2 << 20)
				return
			}
			for _, c := range log {
				inPause[pauses(r.Stats())] += len(c.Data)
			}
		}

		// In the middle of a round, which is then given up.
		r.atLaunch(func(int) { flood(size / 2); r.onCut(outrun) })
		if got := r.add(); got != 1 || r.dispatcher.Stats().DeviceCommits != 0 || r.Stats().DeviceDiscarded != 1 {
			t.Errorf("counted %d; %+v", got, r.Stats())
		}
		r.device.SetHook(nil)
		if err := r.Check(); err == nil || errors.Is(err, hetm.ErrClosed) || r.Lag() == 0 {
			t.Errorf("Check, with a lag of %d: %v", r.Lag(), err)
		}
		if s := r.Stats(); s.CatchUpsFailed < 2 || s.DeviceFaults != 0 {
			t.Errorf("%+v", s)
		}

		r.onCut(func(log []*hetm.Chunk) {
			if r.PauseWanted() {
				outrun(log)
			}
		})
		before := pauses(r.Stats())
		if got := r.add(); got != 2 || r.Lag() != 0 || r.dispatcher.Stats().DeviceCommits != 1 || pauses(r.Stats()) > before+3 {
			t.Errorf("once the CPU has slowed: counted %d; %+v", got, r.Stats())
		}
		before = pauses(r.Stats())
		if r.check(t); pauses(r.Stats())-before < uint64(size/most) {
			t.Errorf("Check took %d pauses", pauses(r.Stats())-before)
		}
		for _, n := range inPause {
			if n > most {
				t.Errorf("%d bytes shipped in one pause", n)
			}
		}
	})
}

package hetm_test

import (
	"bytes"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// spy shows a test each cut, and holds all to having stamps that rise.
type spy struct {
	hetm.Device
	t      *testing.T
	hook   atomic.Pointer[func([]*hetm.Chunk)]
	newest uint64
}

func (s *spy) Validate(log []*hetm.Chunk) (hetm.Partitions, error) {
	before := s.newest
	for _, c := range log {
		for _, e := range c.Entries {
			if s.newest = max(s.newest, e.Stamp); e.Stamp <= before {
				s.t.Errorf("stamp %d in a cut after one with %d", e.Stamp, before)
			}
		}
	}
	if hook := s.hook.Load(); hook != nil && *hook != nil {
		(*hook)(log)
	}
	return s.Device.Validate(log)
}

type spiedRig struct {
	*rig
	spy *spy
}

func newSpiedRig(t *testing.T, size int, o hetm.Options) spiedRig {
	emulator, _ := devices.NewEmulator(devices.EmulatorOptions{})
	s := &spy{Device: emulator, t: t}
	return spiedRig{rigOn(t, size, s, o, dispatch.Options{Mode: dispatch.Affinity}), s}
}

func (r spiedRig) onCut(hook func([]*hetm.Chunk)) { r.spy.hook.Store(&hook) }

// add counts in word 0: on the device, unless that gives up.
func (r spiedRig) add() int64 {
	results, _ := r.submit(either, func(step) dispatch.Side { return dispatch.Device }, step{op: add, n: 1})
	return results[0]
}

func TestAWriteThatIsCopiedAndThenUndoneIsCopiedAgain(t *testing.T) {
	r := newSpiedRig(t, rigSize, hetm.Options{Guest: hetm.McRT})
	poison, copied := bytes.Repeat([]byte{0xbd}, 8), make(chan struct{})
	var wg sync.WaitGroup
	cuts := 0
	r.onCut(func(log []*hetm.Chunk) {
		if cuts++; cuts == 1 {
			written := make(chan struct{})
			wg.Go(func() {
				_ = r.worker.Do(func(tx hetm.Tx) error {
					tx.Write(300<<10, poison)
					close(written)
					<-copied
					return errors.New("undo")
				})
			})
			<-written
		} else if cuts == 2 {
			if !bytes.Contains(log[len(log)-1].Data, poison) {
				t.Error("the copy missed the running transaction's write")
			}
			close(copied)
			wg.Wait()
		}
	})
	r.Filled(0, rigSize, true)
	if got := r.onDevice(step{a: 300 << 10})[0]; got != 0 {
		t.Errorf("the kernel read %#x", got)
	}
	r.check(t)
}

// The cut is held up after it has ended the epoch. Meanwhile a line is logged in
// the next epoch, and then filled.
func TestAnOlderLoggedWriteNeverLandsOnANewerBlock(t *testing.T) {
	const addr = 300 << 10
	r := newSpiedRig(t, rigSize, hetm.Options{})
	var wg sync.WaitGroup
	slow := r.NewWorker()
	var cuts atomic.Int32
	r.onCut(func([]*hetm.Chunk) {
		if cuts.Add(1) > 1 {
			return
		}
		cutBegun, finish := slow.StallInCommit()
		wg.Go(func() {
			await(t, "the next cut", cutBegun)
			r.onCPU(step{op: add, a: addr, n: 1})
			fill(r.Region, addr, 8, 2, true)
			for range 1000 {
				runtime.Gosched()
			}
			if cuts.Load() != 1 {
				t.Error("the cut did not wait for a commit of its epoch")
			}
			finish()
		})
	})
	r.Filled(0, rigSize, true)
	if got := r.onDevice(step{a: addr})[0]; got != 0x0202020202020202 {
		t.Errorf("the kernel read %#x", got)
	}
	wg.Wait()
	r.check(t)
}

// The fill stands for a commit that the cut waits for, and that finds the pool dry.
func TestNoKernelRunsOnACutWithAHole(t *testing.T) {
	r := quietRig(t, hetm.Options{})
	r.onCPU(step{op: add, a: 4096, n: 1})
	cutBegun, finish := r.NewWorker().StallInCommit()
	go func() {
		await(t, "the cut", cutBegun)
		fill(r.Region, 0, 1, 7, true)
		finish()
	}()
	if got := r.onDevice(step{})[0]; got != 7 {
		t.Errorf("the kernel read %d", got)
	}
}

// A device may keep a stamp for each line across cuts, as the paper's does.
func TestAWriteIsStampedAfterTheBlocksBeforeIt(t *testing.T) {
	r := newSpiedRig(t, rigSize, hetm.Options{})
	for range 3 {
		r.Bytes(0, 1)[0] = 1
		r.Filled(0, 1, true)
		r.onDevice(step{})
	}
	if r.onCPU(step{op: add, n: 1}); r.onDevice(step{})[0] != 2 || r.spy.newest != 4 {
		t.Errorf("the fourth cut has stamp %d", r.spy.newest)
	}
}

// The workers' clocks are far apart, and each way of writing must still come last.
func TestTheLastWriteToALineWinsOnTheDevice(t *testing.T) {
	test := func(t *testing.T, guest hetm.Guest) {
		r := newSpiedRig(t, rigSize, hetm.Options{Guest: guest})
		busy, idle := r.NewWorker(), r.NewWorker()
		store := func(v uint64) func(hetm.Tx) { return func(tx hetm.Tx) { tx.Store(0, v) } }
		for i, last := range []func(uint64){
			func(v uint64) { do(t, idle, store(v)) },
			func(v uint64) { idle.Irrevocably(store(v)) },
			func(v uint64) { busy.Irrevocably(store(0)); do(t, r.NewWorker(), store(v)) },
			func(v uint64) { fill(r.Region, 0, 1, byte(v), true) },
			func(v uint64) { do(t, idle, store(v)) },
		} {
			for range 4 {
				do(t, busy, store(0))
			}
			if last(uint64(i + 1)); r.onDevice(step{})[0] != int64(i+1) {
				t.Errorf("%s, way %d: the device has an older write", guest, i)
			}
		}
	}
	for _, guest := range guests {
		test(t, guest)
	}
	eachUnit(t, func(t *testing.T) { test(t, hetm.TSX) })
}

func TestAnIrrevocableTransactionWinsItsRound(t *testing.T) {
	for _, policy := range policies {
		r := quietRig(t, hetm.Options{Policy: policy})
		r.atLaunch(func(n int) {
			if n == 1 {
				r.worker.Irrevocably(func(tx hetm.Tx) { tx.Store(0, 100) })
			}
		})
		if got := r.onDevice(step{op: add, n: 1})[0]; got != 101 || r.onCPU(step{}) != 101 {
			t.Errorf("%s: the device counted %d", policy, got)
		}
		r.check(t)
	}
}

func TestTheCPUWinsARoundInWhichItsLogsOverflow(t *testing.T) {
	r := quietRig(t, hetm.Options{Policy: hetm.FavorDevice, ChunkSize: 64, LogSize: 64})
	var wg sync.WaitGroup
	cpu := make([]int64, 3)
	r.atLaunch(func(n int) {
		if n == 1 {
			r.cpuRival(&wg, cpu)
		}
	})
	got := r.onDevice(step{op: add, n: 1})[0]
	if wg.Wait(); got != 301 || r.Stats().CPUDiscarded != 0 {
		t.Errorf("the device counted %d, and the CPU %v", got, cpu)
	}
	r.check(t)
}

func TestPausesAreCountedByLength(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	r.NewWorker().Irrevocably(func(hetm.Tx) { time.Sleep(1025 * time.Microsecond) })
	s := r.Stats()
	i := slices.Index(s.Pauses[:], 1)
	if bound := time.Microsecond << (2 * max(i, 0)); i < 6 || s.PauseTime <= bound/4 || s.PauseTime > bound && i < len(s.Pauses)-1 {
		t.Errorf("a pause of %v is counted as %v", s.PauseTime, s.Pauses)
	}
}

// Otherwise a commit that overwrites what this one read could be in an earlier cut.
func TestACommitJoinsItsEpochBeforeItValidates(t *testing.T) {
	do(t, quietRig(t, hetm.Options{Guest: hetm.McRT}).worker, func(tx hetm.Tx) {
		if !hetm.ValidatesInsideItsEpoch(tx) {
			t.Error("it validated first")
		}
	})
}

// Marking is skipped where every block is stale already, which a catch-up must end.
func TestWritesAreMarkedAgainAfterACatchUp(t *testing.T) {
	r := quietRig(t, hetm.Options{ChunkSize: 64, LogSize: 64})
	w := r.NewWorker()
	for pass := range uint64(3) {
		for addr := 0; addr < min(rigSize, 64<<10); addr += 256 {
			do(t, w, func(tx hetm.Tx) { tx.Store(addr, pass+1) })
		}
		if err := r.Check(); err != nil {
			t.Fatal(err)
		}
	}
}

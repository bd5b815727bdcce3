package hetm_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

func wantPanic(t *testing.T, naming string, f func()) {
	t.Helper()
	defer func() {
		t.Helper()
		if p := recover(); !strings.Contains(fmt.Sprint(p), naming) {
			t.Errorf("the panic is %v, want a mention of %q", p, naming)
		}
	}()
	f()
}

func wantDead(t *testing.T, tx hetm.Tx) {
	t.Helper()
	const naming = "Tx used after"
	wantPanic(t, naming, func() { tx.Load(0) })
	wantPanic(t, naming, func() { tx.Store(0, 7) })
	wantPanic(t, naming, func() { tx.Read(0, make([]byte, 200)) })
	wantPanic(t, naming, func() { tx.Write(0, []byte{7}) })
	wantPanic(t, naming, func() { tx.Reduce(0, hetm.Add, 7) })
}

func TestAKeptTxPanics(t *testing.T) {
	eachGuest(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		w := r.NewWorker()
		var kept hetm.Tx
		for _, keep := range []func(){
			func() { do(t, w, func(tx hetm.Tx) { kept = tx; tx.Reduce(0, hetm.Add, 0) }) },
			func() { _ = w.Do(func(tx hetm.Tx) error { kept = tx; return errors.New("undo") }) },
			func() { do(t, w, func(tx hetm.Tx) { kept = tx; tx.Write(0, make([]byte, 1<<20)) }) },
			func() { wantPanic(t, "bug", func() { do(t, w, func(tx hetm.Tx) { kept = tx; panic("bug") }) }) },
			func() { w.Irrevocably(func(tx hetm.Tx) { kept = tx }) },
		} {
			keep()
			wantDead(t, kept)
			if do(t, w, func(tx hetm.Tx) { tx.Store(64, 1) }); word(t, r, 0) != 0 {
				t.Error("a kept Tx wrote")
			}
		}
	})
}

func TestAKeptKernelTxPanics(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	emulator, _ := devices.NewEmulator(devices.EmulatorOptions{})
	var kept hetm.Tx
	d, err := dispatch.New(r, dispatch.Options{Device: emulator}, dispatch.Transaction[int]{
		Kernel: &hetm.Kernel{Func: func(tx hetm.Tx, _, out []byte) ([]byte, error) { kept = tx; return out, nil }},
		Encode: func(dst []byte, _, _ int) []byte { return dst },
	})
	if err != nil {
		t.Fatal(err)
	}
	d.Run(&dispatch.Job[int]{Requests: make([]dispatch.Request, 1)})
	wantDead(t, kept)
	_ = r.Close()
	wantDead(t, kept)
}

func TestAWorkerRefusesToNest(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	w := r.NewWorker()
	for _, inner := range []func(){
		func() { do(t, w, func(hetm.Tx) {}) },
		func() { w.Run(nil, nil) },
		func() { w.Irrevocably(func(hetm.Tx) {}) },
	} {
		wantPanic(t, "inside its own transaction", func() { do(t, w, func(tx hetm.Tx) { tx.Store(0, 1); inner() }) })
	}
	if word(t, r, 0) != 0 {
		t.Error("the outer transaction committed")
	}
}

func TestEveryCallAfterCloseIsRefused(t *testing.T) {
	r := quietRig(t, hetm.Options{})
	r.onCPU(step{op: add, n: 1})
	view, direct := r.View(), r.Bytes(0, 8)
	if err := r.Close(); err != nil {
		t.Fatal(err)
	}
	next := newRegion(t, rigSize, hetm.Options{}) // it would get the same addresses
	ran := func(hetm.Tx) error { t.Error("a transaction ran"); return nil }
	emulator, _ := devices.NewEmulator(devices.EmulatorOptions{})
	_, newErr := dispatch.New[int](r.Region, dispatch.Options{Device: emulator})
	home := func(step) dispatch.Side { return dispatch.Device }
	_, both := r.submit(either, home, step{op: add, n: 1})
	_, kernelOnly := r.submit(deviceOnly, home, step{op: add, n: 1})
	for name, err := range map[string]error{
		"Do": r.worker.Do(ran), "a new worker": r.NewWorker().Do(ran), "Check": r.Check(), "Attach": newErr,
		"a request": both[0].Err, "a kernel's request": kernelOnly[0].Err,
	} {
		if !errors.Is(err, hetm.ErrClosed) {
			t.Errorf("%s: %v", name, err)
		}
	}
	wantPanic(t, "closed", func() { r.worker.Run(make([]bool, 1), nil) })
	wantPanic(t, "closed", func() { r.worker.Irrevocably(nil) })
	r.Wake()
	r.Stats()
	if view.Peek(0) != 0 || r.Close() != nil {
		t.Error("the memory was not freed once")
	}
	direct[0] = 9
	fill(r.Region, 0, 4096, 9, true)
	r.Release(4096, 4096)
	if word(t, next, 0) != 0 {
		t.Error("a write reached another region")
	}
}

// Each request either takes effect, and sees a count that no other saw, or is refused.
func TestCloseMayRaceWithEverything(t *testing.T) {
	for seed := range 27 {
		o := hetm.Options{Guest: guests[seed/9], Policy: policies[seed%3], Retries: 2}
		r := newRig(t, o, dispatch.Options{Mode: modes[seed/3%3], Workers: 2, MinBatch: 1}, devices.EmulatorOptions{})
		var seen sync.Map
		var commits atomic.Int64
		var wg sync.WaitGroup
		for client := range 8 {
			wg.Go(func() {
				for {
					r.View().Peek(0)
					results, requests := r.submit(either, func(step) dispatch.Side { return dispatch.Side(client % 3) }, step{op: add, n: 1})
					if err := requests[0].Err; err != nil {
						if !errors.Is(err, hetm.ErrClosed) {
							t.Error(err)
						}
						return
					}
					if _, twice := seen.LoadOrStore(results[0], true); twice {
						t.Errorf("%+v: counted to %d twice", o, results[0])
					}
					commits.Add(1)
				}
			})
		}
		wg.Go(func() {
			for !errors.Is(r.Check(), hetm.ErrClosed) {
			}
		})
		await(t, "some commits", func() bool { return commits.Load() > 50 })
		for range 2 {
			wg.Go(func() { _ = r.Close() })
		}
		wg.Wait()
		for n := range commits.Load() {
			if _, ok := seen.Load(n + 1); !ok {
				t.Fatalf("%+v: a refused request took effect, as number %d", o, n+1)
			}
		}
	}
}

func TestCloseWaitsForARunningTransaction(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	var wg sync.WaitGroup
	do(t, r.NewWorker(), func(tx hetm.Tx) {
		tx.Store(0, 1)
		wg.Go(func() { _ = r.Close() })
		await(t, "Close wait", r.PauseWanted)
		if tx.Load(0) != 1 {
			t.Error("the memory went from under the transaction")
		}
	})
	wg.Wait()
}

func TestHintsAcceptAnyAddressOnAnyView(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	var hints hetm.Hints
	for _, v := range []hetm.View{{}, r.View(), r.View().Gather(&hints), hetm.NewView(make([]byte, 64))} {
		for _, addr := range []int{-1, 0, rigSize - 1, rigSize, 1 << 50} {
			v.Prefetch(addr)
			for _, n := range []int{-1, 0, 1, 4096, 1 << 50} {
				v.Claim(addr, n)
			}
		}
	}
	if hints.Flush(); r.View().Peek(0) != 0 {
		t.Error("a hint wrote")
	}
}

package hetm_test

import (
	"bytes"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
)

// The read's destination is its own orec, so the copy itself plays the writer
// that takes the lock before the check.
func TestAReadChecksItsVersionAfterTheCopy(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		for _, n := range []int{8, 128, 256} {
			orecs := r.OrecBytes(0, n/8)
			copy(r.Bytes(0, n), bytes.Repeat([]byte{0xff}, n))
			attempts := 0
			do(t, r.NewWorker(), func(tx hetm.Tx) {
				if attempts++; attempts == 1 {
					tx.Read(0, orecs)
				}
			})
			if clear(orecs); attempts != 2 {
				t.Errorf("a read of %d bytes went on, though its line was locked meanwhile", n)
			}
		}
	})
}

// Here the copy stands in for a commit in the snapshot that ends its writing back.
func TestTL2AlsoChecksBeforeTheCopy(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{Guest: hetm.TL2})
	orec, attempts := r.OrecBytes(0, 1), 0
	copy(orec, bytes.Repeat([]byte{0xff}, 8))
	do(t, r.NewWorker(), func(tx hetm.Tx) {
		if attempts++; attempts == 1 {
			tx.Read(0, orec)
		}
	})
	if clear(orec); attempts != 2 {
		t.Error("a read went on, though its line was locked when it began")
	}
}

// Only a new version tells a reader that it may have copied the undone bytes.
func TestAnUndoneWriteLeavesANewVersion(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{Guest: hetm.McRT})
	before := bytes.Clone(r.OrecBytes(0, 1))
	_ = r.NewWorker().Do(func(tx hetm.Tx) error { tx.Store(0, 1); return errors.New("undo") })
	if bytes.Equal(before, r.OrecBytes(0, 1)) {
		t.Error("the version is as it was")
	}
}

func TestALoadNeverSeesAWriteThatIsUndone(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{Guest: hetm.McRT, Retries: 1 << 30})
	var stop atomic.Bool
	var wg sync.WaitGroup
	undo, writer := errors.New("undo"), r.NewWorker()
	wg.Go(func() {
		for !stop.Load() {
			_ = writer.Do(func(tx hetm.Tx) error { tx.Store(0, 1); return undo })
		}
	})
	dirty := 0
	r.NewWorker().Run(make([]bool, 500_000), func(tx hetm.Tx, _ int) error {
		dirty += int(tx.Load(0))
		return nil
	})
	stop.Store(true)
	if wg.Wait(); dirty != 0 {
		t.Errorf("%d dirty reads", dirty)
	}
}

// A reader that meets a newer version must not go on with what it read before.
func TestASnapshotMovesOnlyWhileItsReadsHold(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		interfere(t, r, func(tx hetm.Tx) { tx.Store(0, 1); tx.Store(128, 1) }, func(tx hetm.Tx, pause func()) {
			first := tx.Load(0)
			if pause(); tx.Load(128) != first {
				t.Error("saw half of a commit")
			}
		})
	})
}

// Privatize replaces versions, and must not thereby hide one from a reader.
func TestPrivatizeHidesNoCommit(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		r.Privatize(4096, 64)
		interfere(t, r, func(tx hetm.Tx) { tx.Store(0, 1) }, func(tx hetm.Tx, pause func()) {
			n := tx.Load(4096) + tx.Load(0)
			pause()
			r.Privatize(0, 64) // as for another line with the same orec
			tx.Store(128, n)
		})
		if word(t, r, 128) != 1 {
			t.Error("committed on a stale read")
		}
	})
}

func TestVersionsStartAgainBeforeTheyRunOut(t *testing.T) {
	for _, guest := range guests {
		r := quietRig(t, hetm.Options{Guest: guest})
		r.worker.Age(50)
		r.onCPU(step{op: add})
		var wg sync.WaitGroup
		for range 4 {
			w := r.NewWorker()
			wg.Go(func() {
				for range 100 {
					do(t, w, func(tx hetm.Tx) {
						n := tx.Load(0)
						runtime.Gosched()
						tx.Store(0, n+1)
					})
				}
			})
		}
		if wg.Wait(); !r.Renumbered() || r.onDevice(step{})[0] != 400 {
			t.Errorf("%s: renumbered %v, counted %d", guest, r.Renumbered(), r.onCPU(step{}))
		}
		r.check(t)
	}
}

func TestWorkersBeyondTheVersionsRunAlone(t *testing.T) {
	r := newRegion(t, rigSize, hetm.Options{})
	for range 2046 {
		r.NewWorker()
	}
	for want := range uint64(3) {
		if do(t, r.NewWorker(), func(tx hetm.Tx) { tx.Store(0, 1) }); r.Stats().CPUSerial != want {
			t.Errorf("worker %d: %+v", 2046+want, r.Stats())
		}
	}
}

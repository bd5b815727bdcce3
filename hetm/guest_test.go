package hetm_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
)

// The conformance suite runs on every CPU guest: on TSX with a stand-in for the
// hardware, and on the real instructions where they work.
func eachGuest(t *testing.T, o hetm.Options, test func(*testing.T, *hetm.Region)) {
	eachSTM(t, o, test)
	eachUnit(t, func(t *testing.T) {
		o.Guest = hetm.TSX
		r := newRegion(t, 4<<20, o)
		test(t, r)
		wantHardwareCommits(t, r)
	})
}

// eachSTM is for tests that stop a transaction halfway, which hardware cannot.
func eachSTM(t *testing.T, o hetm.Options, test func(*testing.T, *hetm.Region)) {
	for _, o.Guest = range guests {
		t.Run(string(o.Guest), func(t *testing.T) {
			r, err := hetm.NewRegion(4<<20, o)
			if err != nil {
				t.Fatal(err)
			}
			defer r.Close()
			test(t, r)
		})
	}
}

func do(t *testing.T, w *hetm.Worker, fn func(hetm.Tx)) {
	t.Helper()
	if err := w.Do(func(tx hetm.Tx) error { fn(tx); return nil }); err != nil {
		t.Error(err)
	}
}

func word(t *testing.T, r *hetm.Region, addr int) (v int64) {
	t.Helper()
	do(t, r.NewWorker(), func(tx hetm.Tx) { v = int64(tx.Load(addr)) })
	return v
}

// Random transactions, some aborted and some large enough to run serially,
// behave as they would on a plain array.
func TestGuestMatchesAnArray(t *testing.T) {
	eachGuest(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		const size = 2048
		w, committed, undo := r.NewWorker(), make([]byte, size), errors.New("undo")
		for seed := range uint64(2000) {
			var mine []byte
			err := w.Do(func(tx hetm.Tx) error {
				rng := rand.New(rand.NewPCG(seed, 0))
				mine = bytes.Clone(committed)
				for range rng.IntN(12) {
					addr, n, v := rng.IntN(size-200), rng.IntN(200), int64(rng.Uint64())
					switch rng.IntN(6) {
					case 0:
						got := make([]byte, n)
						if tx.Read(addr, got); !bytes.Equal(got, mine[addr:addr+n]) {
							t.Fatalf("seed %d: wrong read at %d", seed, addr)
						}
					case 1:
						if got := tx.Load(addr); got != le.Uint64(mine[addr:]) {
							t.Fatalf("seed %d: wrong word at %d", seed, addr)
						}
					case 2:
						tx.Write(addr, bytes.Repeat([]byte{byte(v)}, n))
						copy(mine[addr:], bytes.Repeat([]byte{byte(v)}, n))
					case 3:
						tx.Store(addr, uint64(v))
						le.PutUint64(mine[addr:], uint64(v))
					default:
						addr, op := addr%256&^7, hetm.Reduction(n%3)
						old := int64(le.Uint64(mine[addr:]))
						tx.Reduce(addr, op, v)
						le.PutUint64(mine[addr:], uint64([]int64{hetm.Add: old + v, hetm.Min: min(old, v), hetm.Max: max(old, v)}[op]))
					}
				}
				if seed%50 == 0 {
					tx.Write(1<<20, make([]byte, 1<<20))
				}
				if seed%4 == 0 {
					return undo
				}
				return nil
			})
			if (seed%4 == 0) != errors.Is(err, undo) {
				t.Fatalf("seed %d: %v", seed, err)
			}
			if err == nil {
				committed = mine
			}
		}
		// Hardware has limits of its own.
		if s := r.Stats(); s.HardwareCommits == 0 && (s.CPUCapacity != 40 || s.CPUSerial != 40) {
			t.Errorf("%d capacity aborts and %d serial runs, want 40", s.CPUCapacity, s.CPUSerial)
		}
	})
}

// Not even a transaction that will abort sees half of another, nor any of one
// that aborts.
func TestGuestIsOpaque(t *testing.T) {
	eachGuest(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		const writers, rounds, block = 3, 1500, 4096
		var wg sync.WaitGroup
		for range writers {
			w := r.NewWorker()
			wg.Go(func() {
				for i := range 2 * rounds {
					_ = w.Do(func(tx hetm.Tx) error {
						n := tx.Load(0) + 1
						if i%2 == 1 {
							n = 1 << 40
						}
						tx.Store(0, n)
						if i%16 < 2 {
							runtime.Gosched()
						}
						tx.Write(block, bytes.Repeat([]byte{byte(n)}, 300))
						if i%2 == 1 {
							return errors.New("undo")
						}
						return nil
					})
				}
			})
			reader := r.NewWorker()
			wg.Go(func() {
				for i := range 2 * rounds {
					do(t, reader, func(tx hetm.Tx) {
						n, got := tx.Load(0), make([]byte, 300)
						if i%16 == 0 {
							runtime.Gosched()
						}
						if tx.Read(block, got); n == 1<<40 || bytes.Count(got, []byte{byte(n)}) != len(got) {
							t.Errorf("saw counter %d with bytes %v", n, got[:4])
						}
					})
				}
			})
		}
		wg.Wait()
		if n := word(t, r, 0); n != writers*rounds || r.Stats().CPUConflicts+r.Stats().CPUDisturbed == 0 {
			t.Errorf("counted %d of %d, with %d conflicts", n, writers*rounds, r.Stats().CPUConflicts)
		}
	})
}

// interfere runs fn, letting another worker commit wherever fn calls its second
// argument, on the first attempt only. It returns the number of attempts.
func interfere(t *testing.T, r *hetm.Region, other func(hetm.Tx), fn func(tx hetm.Tx, pause func())) (attempts int) {
	rival := r.NewWorker()
	do(t, r.NewWorker(), func(tx hetm.Tx) {
		attempts++
		fn(tx, func() {
			if attempts == 1 {
				do(t, rival, other)
			}
		})
	})
	return attempts
}

func TestGuestPreventsWriteSkew(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		interfere(t, r, func(tx hetm.Tx) { tx.Store(0, 1-tx.Load(128)) }, func(tx hetm.Tx, pause func()) {
			other := tx.Load(0)
			pause()
			tx.Store(128, 1-other)
		})
		if sum := word(t, r, 0) + word(t, r, 128); sum != 1 {
			t.Errorf("sum %d", sum)
		}
	})
}

func TestOnlyTL2AbortsOnAnUnrelatedNewerVersion(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		attempts := interfere(t, r, func(tx hetm.Tx) { tx.Store(128, 7) }, func(tx hetm.Tx, pause func()) {
			tx.Load(0)
			pause()
			if tx.Load(128) != 7 {
				t.Error("missed a commit")
			}
		})
		if want := map[bool]int{true: 2, false: 1}[strings.HasSuffix(t.Name(), "tl2")]; attempts != want {
			t.Errorf("%d attempts, want %d", attempts, want)
		}
	})
}

func TestGuestReductionsConflictOnlyWithReads(t *testing.T) {
	eachSTM(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		var wg sync.WaitGroup
		for id := range 4 {
			w := r.NewWorker()
			wg.Go(func() {
				for i := range 3000 {
					do(t, w, func(tx hetm.Tx) {
						tx.Reduce(id%2*128, hetm.Add, 1)
						tx.Reduce((1-id%2)*128, hetm.Add, 1)
						tx.Reduce(256, hetm.Max, int64(i))
					})
				}
			})
		}
		wg.Wait()
		if a, b, m, n := word(t, r, 0), word(t, r, 128), word(t, r, 256), r.Stats().CPUConflicts; a != 12000 || b != a || m != 2999 || n != 0 {
			t.Errorf("sums %d and %d, maximum %d, %d conflicts", a, b, m, n)
		}
		attempts := interfere(t, r, func(tx hetm.Tx) { tx.Reduce(0, hetm.Add, 1) }, func(tx hetm.Tx, pause func()) {
			n := tx.Load(0)
			pause()
			tx.Store(512, n)
		})
		if attempts != 2 || word(t, r, 512) != 12001 {
			t.Errorf("a reader took %d attempts", attempts)
		}
	})
}

// A transaction that loses every optimistic attempt still commits.
func TestGuestFallsBackToSerial(t *testing.T) {
	eachSTM(t, hetm.Options{Retries: 3}, func(t *testing.T, r *hetm.Region) {
		var stop atomic.Bool
		var wg sync.WaitGroup
		var commits atomic.Int64
		rival := r.NewWorker()
		wg.Go(func() {
			for !stop.Load() {
				do(t, rival, func(tx hetm.Tx) { tx.Reduce(0, hetm.Add, 1) })
				commits.Add(1)
				runtime.Gosched()
			}
		})
		attempts := 0
		w := r.NewWorker()
		do(t, w, func(tx hetm.Tx) {
			attempts++
			n := tx.Load(0)
			for from := commits.Load(); r.Stats().CPUConflicts < 3 && commits.Load() < from+2; {
				runtime.Gosched()
			}
			tx.Store(128, n)
		})
		stop.Store(true)
		wg.Wait()
		if attempts != 4 || r.Stats().CPUSerial != 1 {
			t.Errorf("%d attempts, %d serial", attempts, r.Stats().CPUSerial)
		}
	})
}

func TestGuestUndoesAPanic(t *testing.T) {
	eachGuest(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		w := r.NewWorker()
		for _, bad := range []func(hetm.Tx){
			func(hetm.Tx) { panic("bug") },
			func(tx hetm.Tx) { tx.Store(4<<20-4, 1) },
			func(tx hetm.Tx) { tx.Load(-1) },
			func(tx hetm.Tx) { tx.Reduce(4<<20, hetm.Add, 1) },
			func(tx hetm.Tx) { tx.Write(0, make([]byte, 1<<20)); panic("bug in a serial transaction") },
		} {
			func() {
				defer func() {
					if recover() == nil {
						t.Error("the panic was swallowed")
					}
				}()
				do(t, w, func(tx hetm.Tx) { tx.Store(0, 9); bad(tx) })
			}()
			if word(t, r, 0) != 0 {
				t.Error("the write survived")
			}
		}
		do(t, w, func(tx hetm.Tx) { tx.Store(0, 1) })
	})
}

func TestRunObeysAgainAndStop(t *testing.T) {
	eachGuest(t, hetm.Options{}, func(t *testing.T, r *hetm.Region) {
		done := []bool{false, true, false, false}
		r.NewWorker().Run(done, func(tx hetm.Tx, i int) error {
			n := tx.Load(0) + 1
			tx.Store(0, n)
			switch {
			case i == 2:
				return hetm.ErrStop
			case n < 5:
				return hetm.ErrAgain
			}
			return nil
		})
		if n := word(t, r, 0); n != 5 || !done[0] || done[2] || done[3] {
			t.Errorf("counted %d; done %v", n, done)
		}
	})
}

func TestBadOptionsAreNamed(t *testing.T) {
	for want, o := range map[string]hetm.Options{
		`"norec"`: {Guest: "norec"}, `"fair"`: {Policy: "fair"}, "65 partitions": {Partitions: 65},
		"granule of 96": {Granule: 96}, "chunk of 100": {ChunkSize: 100}, "multiple of 12288": {Partitions: 3},
	} {
		if _, err := hetm.NewRegion(1<<20, o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a mention of %s", err, want)
		}
	}
}

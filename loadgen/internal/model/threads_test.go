package model_test

import (
	"errors"
	"math"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
	"github.com/hetmcached/hetmcached/loadgen/internal/model/sim"
)

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %g, want %g ± %g", what, got, want, tolerance)
	}
}

func contended() model.Threads {
	return model.Threads{
		Count: 4, Budget: 3, Accesses: 10, Granules: 1024, WriteProb: 1,
		Begin: 15, Work: 100, Commit: 15, Serial: 130, TxShare: 1,
	}
}

func solve(t *testing.T, threads model.Threads) model.Performance {
	t.Helper()
	p, err := threads.Solve()
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestWithoutConflictsNothingAborts(t *testing.T) {
	alone, readers := contended(), contended()
	alone.Count, readers.WriteProb = 1, 0
	readers.TxShare, readers.Other = 0.25, 40
	for threads, throughput := range map[model.Threads]float64{alone: 1.0 / 130, readers: 4.0 / (130 + 3*40)} {
		p := solve(t, threads)
		near(t, "abort probability", p.AbortProb+p.SerialShare, 0, 1e-12)
		near(t, "throughput", p.Throughput, throughput, 1e-12)
		near(t, "response time", p.Response, 130, 1e-9)
	}
}

func TestChainMatchesSimulation(t *testing.T) {
	for name, change := range map[string]func(*model.Threads){
		"writes":       func(*model.Threads) {},
		"mixed":        func(t *model.Threads) { t.WriteProb = 0.3 },
		"one attempt":  func(t *model.Threads) { t.Budget, t.Granules = 1, 8192 },
		"other work":   func(t *model.Threads) { t.TxShare, t.Other = 0.5, 200 },
		"many threads": func(t *model.Threads) { t.Count, t.Granules = 8, 4096 },
		"capacity":     func(t *model.Threads) { t.Count, t.Capacity = 1, model.Bins{Count: 8, Ways: 2} },
	} {
		t.Run(name, func(t *testing.T) {
			threads := contended()
			change(&threads)
			got, want := solve(t, threads), sim.Threads(threads, 20_000, 1)
			if want.AbortProb < 0.05 {
				t.Fatalf("only %g of attempts abort, which tests little", want.AbortProb)
			}
			near(t, "abort probability", got.AbortProb, want.AbortProb, 0.03)
			near(t, "serial share", got.SerialShare, want.SerialShare, 0.03)
			near(t, "throughput ratio", got.Throughput/want.Throughput, 1, 0.08)
			near(t, "response ratio", got.Response/want.Response, 1, 0.08)
		})
	}
}

func TestApproximationMatchesWhileTheFallBackIsRare(t *testing.T) {
	threads := contended()
	threads.Count, threads.Budget, threads.Granules, threads.TxShare, threads.Other = 32, 8, 8192, 0.5, 100
	got, err := threads.Approximate()
	if err != nil {
		t.Fatal(err)
	}
	want := sim.Threads(threads, 20_000, 1)
	near(t, "abort probability", got.AbortProb, want.AbortProb, 0.02)
	near(t, "throughput ratio", got.Throughput/want.Throughput, 1, 0.03)
}

func TestLargeChainsAreRefused(t *testing.T) {
	for _, size := range [][2]int{{16, 8}, {math.MaxInt, 1}, {1, math.MaxInt}, {model.MaxStates, 1}} {
		threads := contended()
		threads.Count, threads.Budget = size[0], size[1]
		if _, err := threads.Solve(); !errors.Is(err, model.ErrTooLarge) {
			t.Errorf("%v: %v", size, err)
		}
	}
}

func TestBadParametersAreRefused(t *testing.T) {
	for i, change := range []func(*model.Threads){
		func(t *model.Threads) { t.Budget = 0 },
		func(t *model.Threads) { t.Granules = math.NaN() },
		func(t *model.Threads) { t.WriteProb = 1.5 },
		func(t *model.Threads) { t.Work = 0 },
		func(t *model.Threads) { t.TxShare = 0.5 },
		func(t *model.Threads) { t.Capacity.Ways = 8 },
	} {
		threads := contended()
		change(&threads)
		_, solveErr := threads.Solve()
		if _, err := threads.Approximate(); err == nil || solveErr == nil {
			t.Errorf("case %d was accepted", i)
		}
	}
}

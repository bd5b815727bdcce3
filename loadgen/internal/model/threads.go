package model

import (
	"fmt"
	"math"
)

// Threads is a closed system of threads, each running one block of code after
// another. Times are in any one unit, and throughput is per that unit.
type Threads struct {
	Count  int
	Budget int // optimistic attempts before the serial fall-back

	Accesses  int     // distinct granules that a transaction touches
	Granules  float64 // that they are drawn from, uniformly
	WriteProb float64 // of each access
	// Capacity, unless zero, is the store that a transaction's writes must stay in.
	Capacity Bins

	Begin, Work, Commit float64 // the phases of an optimistic attempt
	Serial              float64 // a transaction in the fall-back
	TxShare             float64 // the chance that a thread's next block is a transaction
	Other               float64 // the time of a block that is not
}

// Performance is the steady state of [Threads].
type Performance struct {
	AbortProb   float64 // of one optimistic attempt
	SerialShare float64 // of transactions, that end in the fall-back
	Throughput  float64 // transactions committed, by all threads
	Response    float64 // from a transaction's first attempt to its commit
}

const maxAccesses = 1 << 12

// Validate reports the first parameter that is out of range.
func (t Threads) Validate() error {
	positive := func(x float64) bool { return x > 0 && !math.IsInf(x, 0) }
	switch {
	case t.Count < 1 || t.Budget < 1:
		return fmt.Errorf("%d threads with a budget of %d: give at least 1 of each", t.Count, t.Budget)
	case t.Accesses < 1 || t.Accesses > maxAccesses || !(t.Granules >= 1):
		return fmt.Errorf("%d accesses to %g granules: give 1 to %d accesses, and at least 1 granule", t.Accesses, t.Granules, maxAccesses)
	case !(t.WriteProb >= 0 && t.WriteProb <= 1 && t.TxShare > 0 && t.TxShare <= 1):
		return fmt.Errorf("write probability %g and transaction share %g: give 0 to 1, the share above 0", t.WriteProb, t.TxShare)
	case !positive(t.Work) || !positive(t.Serial) || t.TxShare < 1 && !positive(t.Other) || !(t.Begin >= 0 && t.Commit >= 0):
		return fmt.Errorf("times %g, %g, %g, %g and %g: work, serial and other must be positive, begin and commit not negative",
			t.Work, t.Serial, t.Other, t.Begin, t.Commit)
	case t.Capacity != Bins{} && (t.Capacity.Count < 1 || t.Capacity.Ways < 1):
		return fmt.Errorf("capacity of %d sets of %d ways: give at least 1 of each", t.Capacity.Count, t.Capacity.Ways)
	}
	return nil
}

// attempt is one optimistic execution, left to conflicts and capacity alone.
// What the fall-back's lock does to it is a transition of the chain.
type attempt struct{ abortProb, time float64 }

// fits returns, by number of accesses, the chance of no capacity abort so far.
func (t Threads) fits() []float64 {
	if t.Capacity != (Bins{}) {
		return t.Capacity.SurvivalCurve(t.Accesses, t.WriteProb)
	}
	always := make([]float64, t.Accesses+1)
	for i := range always {
		always[i] = 1
	}
	return always
}

// attemptAmong describes an attempt while the given number of others run.
func (t Threads) attemptAmong(rivals float64, fits []float64) attempt {
	step := t.Work / float64(t.Accesses)
	incompatible := 1 - (1-t.WriteProb)*(1-t.WriteProb)
	// Rivals make no accesses while they begin and commit, and how much of their
	// time that is depends on how far they get: a fixed point, and a mild one.
	accessRate := float64(t.Accesses) / (t.Begin + t.Work + t.Commit)
	var a attempt
	for range 8 {
		hazard := incompatible * rivals * accessRate / t.Granules // for each granule held
		logAlive, accesses := 0.0, 0.0
		a.time = t.Begin + step
		for held := 1; held <= t.Accesses; held++ {
			window := step
			if held == t.Accesses {
				window = t.Commit
			}
			exposure := hazard * float64(held) * window
			accesses += math.Exp(logAlive) * fits[held-1]
			a.time += math.Exp(logAlive) * fits[held] * window * meanSurvived(exposure)
			logAlive -= exposure
		}
		a.abortProb = -math.Expm1(logAlive + math.Log(fits[t.Accesses]))
		accessRate = accesses / a.time
	}
	return a
}

// meanSurvived is the share of a window that passes before an exponential abort
// which is expected x times in it.
func meanSurvived(x float64) float64 {
	if x == 0 {
		return 1
	}
	return -math.Expm1(-x) / x
}

// response applies Little's law to the threads that are in a transaction.
func (t Threads) response(throughput float64) float64 {
	return float64(t.Count)/throughput - t.otherPerTransaction()
}

func (t Threads) otherPerTransaction() float64 { return t.Other * (1 - t.TxShare) / t.TxShare }

// Approximate replaces the chain by its mean state, so it works at any size. It
// leaves out the aborts that the fall-back itself causes, and is too hopeful once
// SerialShare is more than a few percent.
func (t Threads) Approximate() (Performance, error) {
	if err := t.Validate(); err != nil {
		return Performance{}, err
	}
	fits, threads := t.fits(), float64(t.Count)
	var p Performance
	inTransaction := t.Work / (t.Work + t.otherPerTransaction())
	for range 50 {
		a := t.attemptAmong((threads-1)*inTransaction, fits)
		p.AbortProb, p.SerialShare = a.abortProb, math.Pow(a.abortProb, float64(t.Budget))
		attempts := float64(t.Budget)
		if a.abortProb < 1 {
			attempts = (1 - p.SerialShare) / (1 - a.abortProb)
		}
		cycle := attempts*a.time + t.otherPerTransaction()
		inTransaction = attempts * a.time / cycle
		// Every thread waits through every serial transaction.
		p.Throughput = threads / (cycle + threads*p.SerialShare*t.Serial)
	}
	p.Response = t.response(p.Throughput)
	return p, nil
}

package model

import (
	"errors"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/mat"
)

// MaxStates bounds the chain. The solution is dense, so its time is cubic in
// the states: about a second at this size.
const MaxStates = 1500

// ErrTooLarge is what [Threads.Solve] wraps when the chain passes [MaxStates].
var ErrTooLarge = errors.New("the Markov chain is too large")

// state counts threads by the attempts they have left. Index 0 is those holding
// or awaiting the fall-back's lock, and the last is those outside a transaction.
type state []uint16

func (s state) key() string {
	key := make([]byte, 0, 2*len(s))
	for _, n := range s {
		key = append(key, byte(n), byte(n>>8))
	}
	return string(key)
}

func (s state) move(from, to int) state {
	next := slices.Clone(s)
	next[from]--
	next[to]++
	return next
}

// seizeLock is the state after a thread's last attempt fails. Taking the lock
// aborts every running attempt, so each of those loses one from its budget.
func (s state) seizeLock() state {
	next, outside := make(state, len(s)), len(s)-1
	copy(next, s[1:outside])
	next[outside] = s[outside]
	return next
}

// transition is an edge of the chain, and what happens along it.
type transition struct {
	to                      state
	rate                    float64
	aborts, commits, serial float64
}

// transitions lists the ways out of s. attempts is indexed by rivals.
func (t Threads) transitions(s state, attempts []attempt) (list []transition) {
	outside := t.Budget + 1
	finish := func(from int, e transition) {
		rate := e.rate
		e.to, e.rate = s.move(from, t.Budget), rate*t.TxShare
		list = append(list, e)
		e.to, e.rate = s.move(from, outside), rate*(1-t.TxShare)
		list = append(list, e)
	}
	if s[outside] > 0 {
		finish(outside, transition{rate: float64(s[outside]) / t.Other})
	}
	if s[0] > 0 {
		finish(0, transition{rate: 1 / t.Serial, serial: 1})
	}
	running := t.Count - int(s[outside])
	for left := 1; left <= t.Budget && s[0] == 0; left++ {
		if s[left] == 0 {
			continue
		}
		a := attempts[running-1]
		rate := float64(s[left]) / a.time
		finish(left, transition{rate: rate * (1 - a.abortProb), commits: 1})
		if left > 1 {
			list = append(list, transition{to: s.move(left, left-1), rate: rate * a.abortProb, aborts: 1})
		} else {
			list = append(list, transition{to: s.seizeLock(), rate: rate * a.abortProb, aborts: float64(running)})
		}
	}
	return slices.DeleteFunc(list, func(e transition) bool { return e.rate == 0 })
}

// checkSize counts the ways to spread the threads over a state's places, and
// stops as soon as there are too many.
func (t Threads) checkSize() error {
	places := float64(t.Budget) + 1
	if t.TxShare < 1 {
		places++
	}
	states := 1.0
	for i := 1; i <= t.Count; i++ {
		if states *= (places - 1 + float64(i)) / float64(i); states > MaxStates+0.5 {
			return fmt.Errorf("%w: %d threads with a budget of %d make more than %d states", ErrTooLarge, t.Count, t.Budget, MaxStates)
		}
	}
	return nil
}

// Solve finds the chain's stationary distribution, and from it the performance.
func (t Threads) Solve() (Performance, error) {
	if err := t.Validate(); err != nil {
		return Performance{}, err
	}
	if err := t.checkSize(); err != nil {
		return Performance{}, err
	}
	fits, attempts := t.fits(), make([]attempt, t.Count)
	for rivals := range attempts {
		attempts[rivals] = t.attemptAmong(float64(rivals), fits)
	}

	// Walking from the start leaves out the states that cannot occur.
	start := make(state, t.Budget+2)
	start[t.Budget] = uint16(t.Count)
	states, index := []state{start}, map[string]int{start.key(): 0}
	var edges [][]transition
	for i := 0; i < len(states); i++ {
		edges = append(edges, t.transitions(states[i], attempts))
		for _, e := range edges[i] {
			if _, seen := index[e.to.key()]; !seen {
				index[e.to.key()] = len(states)
				states = append(states, e.to)
			}
		}
	}
	pi, err := stationary(edges, index, t.Work)
	if err != nil {
		return Performance{}, err
	}

	var aborts, commits, serial float64
	for i, out := range edges {
		for _, e := range out {
			flow := max(0, pi.AtVec(i)) * e.rate
			aborts, commits, serial = aborts+flow*e.aborts, commits+flow*e.commits, serial+flow*e.serial
		}
	}
	throughput := commits + serial
	return Performance{aborts / (aborts + commits), serial / throughput, throughput, t.response(throughput)}, nil
}

// stationary solves the balance equations, the first replaced by Σπ = 1. Rates
// are taken per unit of time so that they are of the same order as that row.
func stationary(edges [][]transition, index map[string]int, unit float64) (*mat.VecDense, error) {
	n := len(edges)
	balance := mat.NewDense(n, n, nil)
	for from, out := range edges {
		for _, e := range out {
			if to := index[e.to.key()]; to != from {
				balance.Set(to, from, balance.At(to, from)+e.rate*unit)
				balance.Set(from, from, balance.At(from, from)-e.rate*unit)
			}
		}
	}
	for from := range n {
		balance.Set(0, from, 1)
	}
	var pi mat.VecDense
	total := mat.NewVecDense(n, nil)
	total.SetVec(0, 1)
	if err := pi.SolveVec(balance, total); err != nil {
		return nil, fmt.Errorf("cannot solve the chain of %d states: %w", n, err)
	}
	return &pi, nil
}

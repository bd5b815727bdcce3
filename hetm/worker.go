package hetm

import (
	"runtime"
	"slices"
	"sync/atomic"
)

// Worker runs transactions on the CPU. It serves one goroutine at a time and
// lasts as long as its region, so make one per unit of parallelism and reuse it.
type Worker struct {
	_      [LineSize]byte
	region *Region
	guest  guest
	inside atomic.Bool // the gate
	busy   bool        // in a call, to catch a second one
	budget int         // of optimistic attempts

	next     int // the transaction that Run is at
	failures int // its conflicts so far
	losses   int // rounds that discarded work of this Run

	// For Do.
	one    func(Tx) error
	oneErr error
	oneEnd [1]bool
	runOne func(Tx, int) error

	// Guarded by the gate.
	clock   uint64 // the time of its latest commit
	terms   *terms // of the round that was open when it entered
	log     workerLog
	holding speculation

	_ [LineSize]byte
}

// NewWorker adds a CPU worker to the region. Those after the first 2,047 run
// every transaction alone.
func (r *Region) NewWorker() *Worker {
	r.workersMu.Lock()
	defer r.workersMu.Unlock()
	workers := r.gate.all()
	w := &Worker{region: r}
	if len(workers) < outsider {
		w.budget = r.opts.Retries
	}
	w.guest = newGuest(w, len(workers))
	w.runOne = func(tx Tx, _ int) error {
		w.oneErr = w.one(tx)
		return w.oneErr
	}
	workers = append(workers, w)
	r.gate.workers.Store(&workers)
	r.logs.share(len(workers))
	return w
}

// Do runs one transaction and returns its error, once the outcome is final.
// After Region.Close that is ErrClosed.
func (w *Worker) Do(fn func(Tx) error) (err error) {
	w.checkIdle()
	w.one, w.oneEnd[0] = fn, false
	if err = w.TryRun(w.oneEnd[:], w.runOne); err == nil {
		err = w.oneErr
	}
	w.one, w.oneErr = nil, nil
	return err
}

// Run runs fn(tx, i) as a transaction of its own for each i whose done[i] is
// false, in order, and returns when all outcomes are final. It sets done[i]
// when fn commits or aborts with an error; see also ErrAgain and ErrStop. After
// Region.Close it panics with ErrClosed.
//
// Run costs less per transaction than Do. Under a policy that can discard CPU
// work, fn may run again for an earlier i; its last run is the one that counts.
func (w *Worker) Run(done []bool, fn func(tx Tx, i int) error) {
	if err := w.TryRun(done, fn); err != nil {
		panic(err)
	}
}

// TryRun is Run for a region that may be closed meanwhile. It then returns
// ErrClosed, and the transactions that are not done had no effect.
func (w *Worker) TryRun(done []bool, fn func(tx Tx, i int) error) error {
	r := w.region
	w.checkIdle()
	w.next, w.failures, w.losses = 0, 0, 0
	for {
		switch w.attempt(done, fn) {
		case finished:
			t := w.holding.terms
			if t == nil {
				return nil
			}
			<-t.decided
		case conflicted:
			r.conflicts.Add(1)
			if w.failures++; w.failures > 1 {
				runtime.Gosched() // the lock's owner may be waiting for this core
			}
		case overflowed:
			r.capacity.Add(1)
			w.failures = w.budget
		case disturbed:
			// An interrupt will not come again, but a page fault or a system call will.
			r.disturbed.Add(1)
			w.failures += (w.budget + 1) / 2
		case postponed:
			<-w.terms.decided
		case worn:
			r.renumber()
		case refused:
			// Every round has ended, so what was held may have been the last of it.
			held := w.holding.terms != nil
			if w.takeBack(done); held && !slices.Contains(done, false) {
				return nil
			}
			return ErrClosed
		}
	}
}

func (w *Worker) checkIdle() {
	if w.busy {
		panic("hetm: Worker used inside its own transaction, or by two goroutines at once: give each its own")
	}
}

// enter returns the guest to run with, or nil if the region is closed. If alone,
// that is the serial guest, and the worker holds the pause.
func (w *Worker) enter(alone bool) guest {
	r, g := w.region, w.guest
	if alone {
		if r.gate.pause(); r.gate.closed {
			r.gate.reopen()
			return nil
		}
		g, r.alone.worker, r.alone.irrevocable = &r.alone, w, false
	} else if !r.gate.enter(w) {
		return nil
	}
	w.busy, w.terms, w.clock = true, r.terms.Load(), max(w.clock, r.floor)
	g.state().replica = r.replica
	return g
}

func (w *Worker) leave(g guest, alone bool) {
	g.state().replica, w.busy = nil, false
	if w.log.count(&w.region.logs); alone {
		w.region.gate.resume()
	} else {
		w.region.gate.leave(w)
	}
}

// attempt runs transactions inside the gate until something stops it.
func (w *Worker) attempt(done []bool, fn func(Tx, int) error) (why cause) {
	alone := w.failures >= w.budget
	g := w.enter(alone)
	if g == nil {
		return refused
	}
	defer w.leave(g, alone)
	if w.clock-w.region.origin > lastTime {
		return worn
	}
	why = interrupted
	defer func() {
		if why != interrupted {
			return
		}
		g.rollback()
		p := recover()
		if c, ok := p.(cause); ok {
			why = c
			return
		}
		if t := w.holding.terms; t != nil {
			// Nobody is left to run the held transactions again, so they must stand.
			t.cpuWins.Store(true)
			w.holding.reset(nil)
		}
		if p != nil {
			panic(p)
		}
	}()
	w.takeBack(done)
	return w.runInside(g, alone, done, fn)
}

func (w *Worker) runInside(g guest, alone bool, done []bool, fn func(Tx, int) error) cause {
	r, a, tx := w.region, g.state(), Tx(g)
	speculative := w.terms != nil && w.terms.speculative
	for i := w.next; i < len(done); {
		if done[i] {
			i++
			continue
		}
		w.next = i
		if a.reset(); a.bracketed {
			g.begin()
		}
		again := false
		if err := fn(tx, i); err == nil {
			if a.bracketed || !a.readOnly() {
				g.commit()
			}
		} else if again = err == ErrAgain; again { //nolint:errorlint // signals are compared by identity
			g.commit()
		} else if g.rollback(); err == ErrStop { //nolint:errorlint // as above
			return finished
		}
		if speculative {
			w.hold(a, i, !again)
		}
		done[i], w.failures = !again, 0
		if alone {
			r.serials.Add(1)
		}
		// The last needs no second entry, which might find the region closed.
		if (alone || r.gate.wanted.Load()) && (again || slices.Contains(done[i+1:], false)) {
			return yielded
		}
	}
	w.next = len(done)
	return finished
}

// Irrevocably runs fn exactly once while all other CPU workers wait. Nothing
// can undo it, so it may be as large as the region and may have side effects.
// After Region.Close it panics with ErrClosed.
func (w *Worker) Irrevocably(fn func(Tx)) {
	w.checkIdle()
	if w.enter(true) == nil {
		panic(ErrClosed)
	}
	g := &w.region.alone
	defer w.leave(g, true)
	if w.terms != nil {
		w.terms.cpuWins.Store(true)
	}
	w.terms, g.irrevocable = nil, true // no fence can postpone it
	defer g.commit()                   // even after a panic, the device must hear of what was written
	g.reset()
	fn(g)
}

package hetm

import (
	"runtime"

	"github.com/hetmcached/hetmcached/internal/txset"
)

// Worker runs transactions on the CPU. It serves one goroutine at a time and
// lasts as long as its region, so make one per unit of parallelism and reuse it.
type Worker struct {
	region *Region
	guest  guest
	log    workerLog

	next     int    // the transaction that Run is at
	failures int    // its conflicts so far
	losses   int    // rounds that discarded work of this Run
	terms    *terms // what the latest transaction ran under
	logged   bool   // whether it reached the log

	// Guarded by the gate.
	holding speculation

	_ [LineSize]byte
}

// NewWorker adds a CPU worker to the region.
func (r *Region) NewWorker() *Worker {
	r.workersMu.Lock()
	defer r.workersMu.Unlock()
	w := &Worker{region: r}
	w.guest = newGuest(w, len(r.workers))
	r.workers = append(r.workers, w)
	r.logs.workers.Add(1)
	return w
}

// Do runs one transaction and returns its error, once the outcome is final.
func (w *Worker) Do(fn func(Tx) error) (err error) {
	var done [1]bool
	w.Run(done[:], func(tx Tx, _ int) error {
		err = fn(tx)
		return err
	})
	return err
}

// Run runs fn(tx, i) as a transaction of its own for each i whose done[i] is
// false, in order, and returns when all outcomes are final. It sets done[i]
// when fn commits or aborts with an error; see also ErrAgain and ErrStop.
//
// Run costs less per transaction than Do. Under a policy that can discard CPU
// work, fn may run again for an earlier i; its last run is the one that counts.
func (w *Worker) Run(done []bool, fn func(tx Tx, i int) error) {
	r := w.region
	w.next, w.failures, w.losses = 0, 0, 0
	for {
		switch w.attempt(done, fn) {
		case finished:
			t := w.holding.terms
			if t == nil {
				return
			}
			<-t.decided
		case conflicted:
			r.conflicts.Add(1)
			if w.failures++; w.failures > 1 {
				runtime.Gosched() // the lock's owner may be waiting for this core
			}
		case overflowed:
			r.capacity.Add(1)
			w.failures = r.opts.Retries
		case postponed:
			<-w.terms.decided
		}
	}
}

// attempt runs transactions inside the gate until something stops it.
func (w *Worker) attempt(done []bool, fn func(Tx, int) error) (why cause) {
	r, g := w.region, w.guest
	alone := w.failures >= r.opts.Retries
	if alone {
		g = w.runAlone(false)
	} else {
		r.gate.enter()
	}
	why = interrupted
	defer func() {
		if alone {
			r.gate.resume()
		} else {
			r.gate.leave()
		}
	}()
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
		}
		w.holding.reset(nil)
		if p != nil {
			panic(p)
		}
	}()

	w.takeBack(done)
	for w.next < len(done) {
		i := w.next
		if done[i] {
			w.next++
			continue
		}
		g.begin()
		w.logged = false
		err := fn(g, i)
		again := err == ErrAgain //nolint:errorlint // signals are compared by identity
		if err == nil || again {
			g.commit()
		} else {
			g.rollback()
			if err == ErrStop { //nolint:errorlint // as above
				break
			}
		}
		// An update falls under the terms that were in force at its place in the
		// logs. Anything else does if it may have read such an update.
		if !w.logged {
			w.terms = r.terms.Load()
		}
		if w.terms != nil && w.terms.speculative {
			w.hold(w.terms, g, i, !again)
		}
		done[i], w.failures = !again, 0
		if alone {
			r.serials.Add(1)
			return yielded
		}
		if r.gate.wanted() {
			return yielded
		}
	}
	return finished
}

// runAlone pauses every other worker and returns the serial guest.
func (w *Worker) runAlone(irrevocable bool) *serial {
	w.region.gate.pause()
	g := &w.region.alone
	g.worker, g.irrevocable = w, irrevocable
	return g
}

// Irrevocably runs fn exactly once while all other CPU workers wait. Nothing
// can undo it, so it may be as large as the region and may have side effects.
func (w *Worker) Irrevocably(fn func(Tx)) {
	g := w.runAlone(true)
	defer w.region.gate.resume()
	defer func() {
		// Even after a panic, the device must hear of what was written.
		w.log.mu.Lock()
		defer w.log.mu.Unlock()
		if t := w.region.terms.Load(); t != nil {
			t.cpuWins.Store(true)
		}
		if len(g.writes) == 0 {
			return
		}
		if stamp := w.region.clock.Add(1); w.region.logs.on() {
			w.log.append(&w.region.logs, stamp, g.writes)
		}
	}()
	g.begin()
	fn(g)
}

// enterCommit is the guest's first callback. Holding the log from before the
// timestamp is taken makes every cut of the logs a prefix of the commit order.
func (w *Worker) enterCommit() {
	if !w.region.logs.on() {
		return
	}
	w.log.mu.Lock()
	w.terms, w.logged = w.region.terms.Load(), true
	if w.terms != nil && w.terms.fenced {
		w.log.mu.Unlock()
		panic(postponed)
	}
}

// leaveCommit is the guest's second callback: it logs the lines written.
func (w *Worker) leaveCommit(stamp uint64, writes txset.Spans) {
	if logs := &w.region.logs; logs.on() {
		w.log.append(logs, stamp, writes)
		w.log.mu.Unlock()
	}
}

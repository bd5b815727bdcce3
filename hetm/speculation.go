package hetm

import "sync/atomic"

// terms are what an open round demands of CPU workers. They take effect in a pause,
// at the cut that opens the round. Most rounds under FavorCPU have none.
type terms struct {
	fenced      bool // updates wait for the round to end, so the device cannot lose
	speculative bool // results wait for the round to end, since the CPU may lose

	cpuWins atomic.Bool   // a worker is starving or has panicked, or an irrevocable transaction ran
	decided chan struct{} // closed when the round ends
	lost    Partitions    // where the CPU lost; set before decided closes, in a pause
}

// speculation is what a worker has committed under the open round's terms.
type speculation struct {
	terms *terms
	held  []heldResult
	tally tally
}

type heldResult struct {
	index   int
	touched Partitions
}

func (s *speculation) reset(t *terms) {
	s.terms, s.held, s.tally = t, s.held[:0], tally{}
}

// hold notes that transaction i has just ended speculatively. Reads and user
// aborts count too, as they may have seen writes that will be discarded.
func (w *Worker) hold(a *access, i int, last bool) {
	t := w.terms
	if w.holding.terms != t {
		// Any earlier round ended without a pause, so it discarded nothing.
		w.holding.reset(t)
	}
	if w.losses >= w.region.opts.Patience {
		t.cpuWins.Store(true)
	}
	lines := w.region.partitionLines
	touched := Partitions(a.reads.Partitions(lines) | a.writes.Partitions(lines))
	for _, orec := range a.shortReads {
		touched |= 1 << w.region.orecs.Partition(orec)
	}
	w.holding.tally.add(touched)
	if last {
		w.holding.held = append(w.holding.held, heldResult{i, touched})
	}
}

// takeBack rewinds Run to the transactions that an ended round discarded. It
// comes before any later transaction, which keeps those on one datum in order.
func (w *Worker) takeBack(done []bool) {
	t := w.holding.terms
	if t == nil {
		return
	}
	select {
	case <-t.decided:
	default:
		return
	}
	if w.holding.tally.touched&t.lost != 0 {
		w.losses++
	}
	for _, h := range w.holding.held {
		if h.touched&t.lost != 0 {
			done[h.index] = false
			w.next = min(w.next, h.index)
			w.region.discarded.Add(1)
		}
	}
	w.holding.reset(nil)
}

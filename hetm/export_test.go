package hetm

// PauseWanted reports whether the gate is other than open.
func (r *Region) PauseWanted() bool { return r.gate.wanted.Load() }

// Age moves the worker's clock to so many commits before its versions run out.
func (w *Worker) Age(left uint64) {
	w.clock = w.region.origin + lastTime - left
	w.region.sharedClock.Store(w.clock)
}

// Renumbered reports whether the versions have started again.
func (r *Region) Renumbered() bool { return r.origin > 0 }

package hetm

import (
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// gate is the one way to hold every CPU worker still.
//
//	         pause             the last worker leaves
//	open ───────────▶ draining ──────────────────────▶ held ──▶ closed
//	 ▲                                                  │  shut
//	 └──────────────────────────────────────────────────┘
//	                        resume
//
// A pause has one owner, who holds mu and alone may end it. No owner's work
// grows with the region:
//
//	the driver            the last cut (Options.LogSize, and lastStep of stale
//	                      blocks), a merge (Options.ShadowSize), or a step of Check
//	a worker              one transaction that runs alone, or renumbering the orecs
//	Attach and Close      before the first transaction, and after the last
//
// A device call in the driver's pause ends by Options.DeviceTimeout, when the
// watchdog takes the driver's place. Workers that waited through a pause enter
// before the next begins.
//
// While the gate is open a worker writes only its own line: it enters once for a
// whole run of transactions, and polls wanted between them.
type gate struct {
	wanted  atomic.Bool               // the state is not open
	workers atomic.Pointer[[]*Worker] // only ever appended to
	spins   int
	left    chan struct{} // a worker has left while wanted
	_       [LineSize]byte

	mu     sync.RWMutex
	closed bool      // guarded by mu
	began  time.Time // likewise

	pauses    [len(Stats{}.Pauses)]atomic.Uint64
	pauseTime atomic.Int64
}

func (g *gate) init() {
	g.workers.Store(new([]*Worker))
	g.left = make(chan struct{}, 1)
	// Most pauses are shorter than it takes to wake a thread, so both parties spin first.
	if runtime.GOMAXPROCS(0) > 1 {
		g.spins = 20_000 // some microseconds
	}
}

func (g *gate) all() []*Worker { return *g.workers.Load() }

// enter reports false if the gate is closed.
func (g *gate) enter(w *Worker) bool {
	w.inside.Store(true)
	if !g.wanted.Load() {
		return true
	}
	g.leave(w)
	for i := 0; i < g.spins && g.wanted.Load(); i++ {
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	w.inside.Store(!g.closed)
	return !g.closed
}

func (g *gate) leave(w *Worker) {
	w.inside.Store(false)
	if g.wanted.Load() {
		select {
		case g.left <- struct{}{}:
		default:
		}
	}
}

// pause returns in the state held, or closed.
func (g *gate) pause() {
	g.mu.Lock()
	g.began = time.Now()
	g.wanted.Store(true)
	spins := g.spins
	for _, w := range g.all() {
		for w.inside.Load() {
			if spins--; spins < 0 {
				<-g.left
			}
		}
	}
}

// resume ends a pause, and returns how long it took.
func (g *gate) resume() time.Duration {
	took := time.Since(g.began)
	g.reopen()
	micros := uint64(max(took-1, 0) / time.Microsecond)
	g.pauses[min((bits.Len64(micros)+1)/2, len(g.pauses)-1)].Add(1)
	g.pauseTime.Add(int64(took))
	return took
}

// reopen is resume for a pause that is not worth counting.
func (g *gate) reopen() {
	g.wanted.Store(g.closed)
	g.mu.Unlock()
}

// shut waits for running transactions, and refuses all later ones.
func (g *gate) shut() {
	g.pause()
	g.closed = true
	g.reopen()
}

func (d *driver) pause() {
	if !d.paused {
		d.region.gate.pause()
		d.paused = true
	}
}

func (d *driver) resume() {
	if d.paused {
		d.paused = false
		d.stats.BlockedTime += d.region.gate.resume()
	}
}

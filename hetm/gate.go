package hetm

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// gate lets a merge or a serial transaction hold every CPU worker still.
//
// A worker enters once for a whole run of transactions and polls wanted between
// them, so a transaction pays one load. Pauses are shorter than it takes to wake
// a sleeping thread, so both parties spin briefly first.
type gate struct {
	mu     sync.RWMutex
	spins  int
	_      [LineSize]byte
	pauses atomic.Int32 // requested or in force
}

func (g *gate) init() {
	if runtime.GOMAXPROCS(0) > 1 {
		g.spins = 20_000 // some microseconds
	}
}

func (g *gate) wanted() bool { return g.pauses.Load() != 0 }

func (g *gate) enter() {
	for i := 0; i < g.spins && g.wanted(); i++ {
	}
	g.mu.RLock()
}

func (g *gate) leave() { g.mu.RUnlock() }

func (g *gate) pause() {
	g.pauses.Add(1)
	for range g.spins / 8 {
		if g.mu.TryLock() {
			return
		}
	}
	g.mu.Lock()
}

// resume may be called by another goroutine than the one that paused.
func (g *gate) resume() {
	g.mu.Unlock()
	g.pauses.Add(-1)
}

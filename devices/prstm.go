package devices

import (
	"runtime"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// A lock word is a version, the owning thread, and how firmly it is owned.
const (
	claimed      = 1 // a thread of higher priority may take it
	locked       = 2 // the owner is validating or writing back
	ownerShift   = 2
	versionShift = 10
	ownerMask    = 1<<versionShift - 1
	lockCount    = 1 << 15
)

// prSTM follows "PR-STM: Priority Rule Based Software Transactions for the GPU".
// At commit a thread first claims its locks, robbing threads of lower priority
// and yielding to those of higher, and then makes the claims firm. Threads in
// lockstep therefore cannot starve each other. A lower id is a higher priority.
type prSTM struct {
	board   *board
	locks   []atomic.Uint64
	lockMap txset.LockMap
	clock   atomic.Uint64 // commits begun
	ended   atomic.Uint64
	state   []prThread
}

type prThread struct {
	snapshot uint64
	quiet    bool // no commit was under way at the snapshot
	held     []*atomic.Uint64
	_        [hetm.LineSize]byte
}

func newPRSTM(b *board, partitions int) *prSTM {
	m, n := txset.NewLockMap(partitions, b.tracker.partitionLines, lockCount)
	return &prSTM{board: b, locks: make([]atomic.Uint64, n), lockMap: m, state: make([]prThread, len(b.threads))}
}

// lockOf returns the lock of a granule, which also guards its shadow copy.
func (g *prSTM) lockOf(granule uint32) *atomic.Uint64 {
	return &g.locks[g.lockMap.Index(granule<<g.board.tracker.shift)]
}

func (g *prSTM) prepare() {}

// owner keeps a lane on one thread, which runs its calls in order.
func (g *prSTM) owner(call int) int {
	l := &g.board.launch
	return int(l.calls[call].Lane) % l.threads
}

func (g *prSTM) begin(t *thread) {
	me, ended := &g.state[t.id], g.ended.Load()
	me.snapshot = g.clock.Load()
	me.quiet = ended == me.snapshot
}

// current reports whether the lines are as they were at the thread's snapshot.
func (g *prSTM) current(t *thread, s txset.Span) bool {
	snapshot, mine := g.state[t.id].snapshot, uint64(t.id)<<ownerShift|locked
	for granule, last := g.board.tracker.granules(s); granule <= last; granule++ {
		w := g.lockOf(granule).Load()
		if w>>versionShift > snapshot || w&locked != 0 && w&ownerMask != mine {
			return false
		}
	}
	return true
}

func (g *prSTM) read(t *thread, addr int, dst []byte) {
	src, s := g.board.replica[addr:addr+len(dst)], txset.SpanOf(addr, len(dst))
	// While no commit has begun, the locks have nothing to say.
	if me := &g.state[t.id]; me.quiet {
		copy(dst, src)
		mem.LoadFence()
		if me.quiet = g.clock.Load() == me.snapshot; me.quiet {
			return
		}
	}
	if g.current(t, s) {
		copy(dst, src)
		mem.LoadFence()
		if g.current(t, s) {
			return
		}
	}
	runtime.Gosched()
	panic(doomed)
}

func (g *prSTM) commit(t *thread) bool {
	if t.readOnly() {
		t.finish()
		return true
	}
	me := &g.state[t.id]
	for !g.claim(t, me) || !g.harden(t, me) {
		g.release(t, me, 0)
		runtime.Gosched()
	}
	stamp := g.clock.Add(1)
	defer g.ended.Add(1)
	mem.StoreFence()
	if stamp != me.snapshot+1 {
		for _, s := range t.reads {
			if !g.current(t, s) {
				g.release(t, me, 0)
				return false
			}
		}
	}
	if !t.finish() {
		stamp = 0
	}
	g.release(t, me, stamp)
	return true
}

func (g *prSTM) claim(t *thread, me *prThread) bool {
	mine := uint64(t.id)<<ownerShift | claimed
	return t.changed(func(s txset.Span) bool {
		for granule, last := g.board.tracker.granules(s); granule <= last; {
			lock := g.lockOf(granule)
			switch w := lock.Load(); {
			case w&ownerMask == mine:
				granule++
			case w&locked != 0, w&claimed != 0 && w&ownerMask < mine:
				return false
			case lock.CompareAndSwap(w, w&^ownerMask|mine):
				me.held = append(me.held, lock)
				granule++
			}
		}
		return true
	})
}

func (g *prSTM) harden(t *thread, me *prThread) bool {
	mine := uint64(t.id) << ownerShift
	for _, lock := range me.held {
		w := lock.Load()
		if w&ownerMask != mine|claimed || !lock.CompareAndSwap(w, w&^ownerMask|mine|locked) {
			return false
		}
	}
	return true
}

// release frees the locks that were not stolen. A stamp of 0 keeps their versions.
func (g *prSTM) release(t *thread, me *prThread, stamp uint64) {
	mine := uint64(t.id) << ownerShift
	for _, lock := range me.held {
		if w := lock.Load(); w&ownerMask == mine|claimed || w&ownerMask == mine|locked {
			lock.CompareAndSwap(w, max(w&^ownerMask, stamp<<versionShift))
		}
	}
	me.held = me.held[:0]
}

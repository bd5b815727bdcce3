package hetm

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// logs holds the CPU writes that the device has not seen.
//
// Each worker fills chunks from a bounded pool. When the pool is empty, writes
// mark their blocks stale instead, and those are later copied from the host's
// replica. So an idle or slow device never holds up the CPU, nor makes it grow.
//
//	          the pool runs dry               the driver begins to catch up
//	logging ───────────────────▶ overflowing ◀──────────────────────────────▶ copying
//	   ▲                              │               or gives up                │
//	   └──────────────────────────────┴──────── the last cut ────────────────────┘
//
// All but the first of these steps are the driver's, in a pause.
type logs struct {
	attached atomic.Bool
	phase    atomic.Uint32
	// epoch is a time that every later commit must pass, and in the low bit the
	// side of its log that a worker appends to. A cut changes it.
	epoch atomic.Uint64
	// peeking is set while the driver may have read a running transaction's writes.
	peeking    atomic.Bool
	replica    []byte
	limit      int64
	chunkLimit int
	filling    func() // called when half of the pool is in use

	stale    blockSet // what the device needs before its next batch
	unsent   blockSet // what it needs only to be byte-equal
	released blockSet // what it may give back to the system

	inUse     atomic.Int64 // bytes; written under mu
	chunkSize atomic.Int64 // likewise
	mu        sync.Mutex
	free      []*Chunk
}

// The phases of the logs.
const (
	logging     = iota
	overflowing // writes are not logged; no block is being copied
	copying     // writes are logged if they can be; the device's replica is torn
)

func (l *logs) init(r *Region) {
	l.replica, l.limit, l.chunkLimit = r.replica, int64(r.opts.LogSize), r.opts.ChunkSize
}

func (l *logs) attach(filling func()) {
	l.filling = filling
	for _, s := range []*blockSet{&l.stale, &l.unsent, &l.released} {
		s.init(len(l.replica))
	}
	l.attached.Store(true)
}

func (l *logs) on() bool { return l.attached.Load() }

// share sizes the chunks for so many workers. Each may have one barely begun
// and another in the cut being shipped, and those must leave half of the pool.
func (l *logs) share(workers int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	size := int64(min(max(int(l.limit)/(4*workers)&^(LineSize-1), LineSize), l.chunkLimit))
	if l.chunkSize.Swap(size) != size {
		l.free = nil
	}
}

func (l *logs) dry() bool { return l.inUse.Load()+l.chunkSize.Load() > l.limit }

func (l *logs) halfFull() bool { return 2*l.inUse.Load() > l.limit }

// take returns an empty chunk, or nil.
func (l *logs) take() *Chunk {
	if l.dry() {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.dry() {
		return nil
	}
	size := l.chunkSize.Load()
	if l.inUse.Add(size); l.halfFull() {
		l.filling()
	}
	if n := len(l.free); n > 0 {
		c := l.free[n-1]
		l.free = l.free[:n-1]
		return c
	}
	// A worker writes its chunk's lengths at every commit, so they get a line to themselves.
	c := new(struct {
		Chunk
		_ [2*LineSize - 48]byte
	})
	c.Entries, c.Data = make([]Entry, 0, size/LineSize), make([]byte, 0, size)
	return &c.Chunk
}

func (l *logs) recycle(chunks []*Chunk) {
	if len(chunks) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range chunks {
		l.inUse.Add(-int64(cap(c.Data)))
		if c.reset(); int64(cap(c.Data)) == l.chunkSize.Load() {
			l.free = append(l.free, c)
		}
	}
}

// workerLog is one worker's part of the logs. It appends to one side while the
// driver takes the other, so a cut never makes it wait.
type workerLog struct {
	commits atomic.Uint64 // odd during one
	updates atomic.Uint64 // for Stats
	side    *logSide      // during a commit; nil if that is not logged
	staled  int64         // blocks that it has marked and not yet counted
	sides   [2]logSide
}

type logSide struct {
	chunks  []*Chunk
	open    *Chunk // the last of chunks, while it has room
	commits uint64
	_       [LineSize]byte
}

// enterCommit is the guest's first callback. The commit belongs to the epoch
// that it reads here, with its locks held and its reads yet to be validated. So
// none comes in an earlier epoch than one that it must follow.
func (w *Worker) enterCommit() {
	if w.terms != nil && w.terms.fenced {
		panic(postponed)
	}
	l := &w.region.logs
	if !l.on() || l.phase.Load() == overflowing {
		return
	}
	w.log.commits.Add(1)
	epoch := l.epoch.Load()
	w.log.side, w.clock = &w.log.sides[epoch&1], max(w.clock, epoch>>1)
}

// leaveCommit is the guest's second callback: it logs the lines written.
func (w *Worker) leaveCommit(writes txset.Spans) {
	l, log := &w.region.logs, &w.log
	mem.Publish(&log.updates, log.updates.Load()+uint64(min(len(writes), 1)))
	if log.side != nil {
		log.append(l, w.clock, writes)
		log.side = nil
		mem.Publish(&log.commits, log.commits.Load()+1)
	} else if l.on() {
		for _, s := range writes {
			if !l.stale.covers(s) {
				log.staled += l.stale.markQuietly(s)
			}
		}
	}
}

// undone follows the undoing of writes that were made in place.
func (w *Worker) undone(writes txset.Spans) {
	l := &w.region.logs
	if !l.on() {
		return
	}
	w.log.commits.Add(2) // a fence: the old bytes are back before peeking is read
	if l.peeking.Load() {
		for _, s := range writes {
			l.stale.mark(s)
		}
	}
}

// append logs whole lines, which the committing guest owns.
func (w *workerLog) append(l *logs, stamp uint64, writes txset.Spans) {
	side := w.side
	side.commits += uint64(min(len(writes), 1))
	for _, s := range writes {
		for s.First <= s.Last {
			if side.open == nil {
				if side.open = l.take(); side.open == nil {
					l.phase.CompareAndSwap(logging, overflowing)
					l.stale.mark(s)
					break
				}
				side.chunks = append(side.chunks, side.open)
			}
			c := side.open
			n := min(s.Last-s.First+1, uint32(cap(c.Data)-len(c.Data))/LineSize)
			c.add(l.replica, Entry{Line: s.First, Lines: n, Stamp: stamp})
			// The device's core had this memory last, so the next lines are slow to get.
			for i := range int(min(n, 4)) {
				mem.PrefetchForWrite(c.Data, len(c.Data)+(12-i)*LineSize)
			}
			mem.PrefetchForWrite(c.Entries, len(c.Entries)+16)
			if len(c.Data) == cap(c.Data) {
				side.open = nil
			}
			s.First += n
		}
	}
}

// count adds the blocks that the worker marked quietly, as it leaves the gate.
func (w *workerLog) count(l *logs) {
	if w.staled != 0 {
		l.stale.count.Add(w.staled)
		w.staled = 0
	}
}

// drain moves a side's chunks to dst, once the epoch has left that side.
func (w *workerLog) drain(dst []*Chunk, which uint64) (_ []*Chunk, commits uint64) {
	if n := w.commits.Load(); n%2 == 1 {
		for polls := 0; w.commits.Load() == n; polls++ {
			if polls > lockPolls {
				runtime.Gosched()
			}
		}
	}
	side := &w.sides[which]
	if commits = side.commits; commits > 0 {
		dst = append(dst, side.chunks...)
		side.chunks, side.open, side.commits = side.chunks[:0], nil, 0
	}
	return dst, commits
}

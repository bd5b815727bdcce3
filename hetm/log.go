package hetm

import (
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// logs holds the CPU writes that the device has not seen.
//
// Each worker fills chunks from a bounded pool. When the pool is empty, a write
// marks its blocks stale instead, and they are later copied from the host's
// replica. So an idle or slow device never holds up the CPU, nor makes it grow.
type logs struct {
	replica   []byte // nil without a device
	chunkSize int
	limit     int
	filling   func() // called when half of the pool is in use
	workers   atomic.Int32
	stale     staleSet

	inUse atomic.Int32 // written under mu
	mu    sync.Mutex
	free  []*Chunk
}

func (l *logs) init(r *Region, filling func()) {
	l.replica, l.chunkSize, l.filling = r.replica, r.opts.ChunkSize, filling
	l.limit = r.opts.LogSize / r.opts.ChunkSize
	l.stale.init(len(r.replica))
}

func (l *logs) on() bool { return l.replica != nil }

// take returns an empty chunk, or nil. Every worker can have one.
func (l *logs) take() *Chunk {
	limit := max(int32(l.limit), l.workers.Load())
	if l.inUse.Load() >= limit {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inUse.Add(1) >= limit/2 {
		l.filling()
	}
	if n := len(l.free); n > 0 {
		c := l.free[n-1]
		l.free = l.free[:n-1]
		return c
	}
	return &Chunk{Entries: make([]Entry, 0, l.chunkSize/LineSize), Data: make([]byte, 0, l.chunkSize)}
}

func (l *logs) recycle(chunks []*Chunk) {
	if len(chunks) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range chunks {
		c.reset()
	}
	l.free = append(l.free, chunks...)
	l.inUse.Add(-int32(len(chunks)))
}

// workerLog is one worker's part of the logs.
type workerLog struct {
	mu     sync.Mutex
	chunks []*Chunk
	open   *Chunk // the last of chunks, while it has room
}

// append logs whole lines, which the committing guest owns.
func (w *workerLog) append(l *logs, stamp uint64, writes txset.Spans) {
	for _, s := range writes {
		for s.First <= s.Last {
			if w.open == nil {
				if w.open = l.take(); w.open == nil {
					l.stale.mark(s)
					break
				}
				w.chunks = append(w.chunks, w.open)
			}
			c := w.open
			n := min(s.Last-s.First+1, uint32(cap(c.Data)-len(c.Data))/LineSize)
			c.add(l.replica, Entry{Line: s.First, Lines: n, Stamp: stamp})
			// The device's core had this memory last, so the next lines are slow to get.
			for i := range int(min(n, 4)) {
				mem.PrefetchForWrite(c.Data, len(c.Data)+(12-i)*LineSize)
			}
			mem.PrefetchForWrite(c.Entries, len(c.Entries)+16)
			if len(c.Data) == cap(c.Data) {
				w.open = nil
			}
			s.First += n
		}
	}
}

// drain moves the worker's chunks to dst. The caller holds w.mu.
func (w *workerLog) drain(dst []*Chunk) []*Chunk {
	dst = append(dst, w.chunks...)
	w.chunks, w.open = w.chunks[:0], nil
	return dst
}

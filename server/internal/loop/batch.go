package loop

import (
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

const (
	// A batch takes no further connection once it has this many operations or
	// replies. More would hide no more memory latency, and would leave the CPU's caches.
	batchSize   = 256
	batchInput  = 2 * inputSize
	batchValues = 128 << 10
)

// maxOnDevice is how many of a loop's batches may wait for the device before the
// loop does too. About half of a batch is the device's, so the loops together can
// fill its largest launch.
func maxOnDevice(c *Config) int { return max(32, 2*c.Cache.MaxBatch()/batchSize/max(c.Loops, 1)) }

// batch is the requests of several connections, and the input that they point into.
type batch struct {
	protocol.Queue
	runs  []run
	input []byte
	used  int // of input
	began time.Duration
	ready func() // for the device

	safeReads int // for each connection, whatever its window

	results []cache.Op // handed back by the cache, and not yet answered
	inCache bool       // a panic now is the cache's
}

// run is one connection's part of a batch.
type run struct {
	conn                 *Conn
	upload               *protocol.Upload // to free afterwards, or nil
	requests, ops, reads int32
	taken                int32 // of ops
	replied              int   // bytes
}

func (b *batch) full() bool {
	return max(len(b.Batch.Ops), len(b.Requests)) >= batchSize || len(b.input)-b.used < inputSize
}

// openBatch returns the batch being filled, which has room for one read.
func (l *Loop) openBatch() *batch {
	if l.current != nil {
		return l.current
	}
	if l.onDevice == cap(l.returned) {
		l.collect(<-l.returned)
	}
	if last := len(l.idle) - 1; last >= 0 {
		l.current, l.idle = l.idle[last], l.idle[:last]
	} else {
		l.current = l.newBatch()
	}
	l.current.began, l.current.safeReads = l.now, l.Cache.SafeReads()
	return l.current
}

func (l *Loop) newBatch() *batch {
	b := &batch{input: make([]byte, batchInput)}
	b.Batch.InPlace, b.Batch.Buffer = true, batchValues
	collect := func() {
		for len(l.returned) > 0 {
			l.collect(<-l.returned)
		}
	}
	b.ready = func() {
		l.returned <- b
		l.post(collect)
	}
	return b
}

// dispatch runs the batch being filled, or sets it aside for the device.
func (l *Loop) dispatch() {
	b := l.current
	if b == nil {
		return
	}
	l.current = nil
	l.untilSample = l.meter.Sample(b.Batch.Ops, l.untilSample, l.now)
	if l.Settings.DisableCAS {
		protocol.WithoutCAS(b.Batch.Ops)
	}
	switch waiting, ok := l.submit(b); {
	case !ok:
		l.salvage(b, 0)
	case waiting:
		l.onDevice++
	default:
		l.answer(b)
	}
}

func (l *Loop) submit(b *batch) (waiting, ok bool) {
	if len(b.Batch.Ops) == 0 {
		return false, true
	}
	defer func() { _ = recover() }() // salvage meets the panic again, and knows whose it is
	return l.Cache.Submit(&b.Batch, b.ready), true
}

func (l *Loop) collect(b *batch) {
	l.onDevice--
	l.answer(b)
}

// answer runs what is left of the batch, and sends the replies.
func (l *Loop) answer(b *batch) {
	requests := b.Requests
	for i := range b.runs {
		r := &b.runs[i]
		if !l.answerRun(b, r, requests[:r.requests]) {
			if b.inCache {
				l.salvage(b, i)
				return
			}
			l.skipRun(b, r)
		}
		requests = requests[r.requests:]
		l.endRun(r)
	}
	l.flush(b.began)
	b.Reset()
	clear(b.runs)
	b.runs, b.used, b.results = b.runs[:0], 0, nil
	l.idle = append(l.idle, b)
}

// answerRun reports false if it panicked.
func (l *Loop) answerRun(b *batch, r *run, requests []protocol.Request) (ok bool) {
	defer func() {
		if !ok {
			if value := recover(); !b.inCache || len(b.runs) == 1 {
				l.logPanic(r.conn, value)
				l.panicked(r.conn)
			}
		}
	}()
	observed := l.Observer.Active()
	for i := range requests {
		request := &requests[i]
		for left, last := int(request.Ops), false; !last; {
			ops := l.take(b, r, left)
			left -= len(ops)
			last = left == 0
			if observed {
				l.Observer.Observe(r.conn.ID, request.Form, ops)
			}
			l.reply(request, ops, last)
		}
	}
	return true
}

// take returns up to n of the run's next operations. Every operation that a loop
// runs passes through here, once it is finally committed.
func (l *Loop) take(b *batch, r *run, n int) []cache.Op {
	if n > 0 && len(b.results) == 0 {
		if len(l.out.Buf) >= outboxSize || len(l.out.Held) > 0 {
			r.replied += l.cut(r.conn)
			l.flush(b.began)
		}
		b.inCache = true
		b.results = l.Cache.Do(&b.Batch)
		b.inCache = false
	}
	n = min(n, len(b.results))
	ops := b.results[:n]
	b.results, r.taken = b.results[n:], r.taken+int32(n)
	return ops
}

func (l *Loop) endRun(r *run) {
	c := r.conn
	if r.replied += l.cut(c); r.reads > 0 {
		c.window = nextWindow(c.window, r.reads, r.replied, l.Turn)
	}
	if r.upload != nil {
		r.upload.Free()
	}
	l.answered = append(l.answered, c)
}

// A get's reply has no known size until it has run, and has to be held if the
// client is slow. So a connection may only have as many gets in a batch as should
// bring turnReplies bytes, to judge by its last ones.
const (
	firstWindow  = 16
	windowGrowth = 16
	turnReplies  = 256 << 10
)

func nextWindow(window, reads int32, replied, most int) int32 {
	next := min(max(int(window), windowGrowth*int(reads)), most)
	if next*replied > turnReplies*int(reads) {
		next = max(1, turnReplies*int(reads)/replied)
	}
	return int32(next)
}

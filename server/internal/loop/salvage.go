package loop

import (
	"slices"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

// skipRun passes over what a connection that panicked had left in the batch.
func (l *Loop) skipRun(b *batch, r *run) {
	for r.taken < r.ops {
		l.take(b, r, int(r.ops-r.taken))
	}
	first := 0
	for i := 0; &b.runs[i] != r; i++ {
		first += int(b.runs[i].ops)
	}
	for i := range int(r.ops) {
		b.Batch.Ops[first+i].Result.Pages.Release()
	}
}

// salvage ends a batch in which the cache panicked, from its run with this index on.
//
// The cache does not say whose operation it was, nor which of the others took
// effect. Reads can be repeated, so each connection that has only those runs
// again by itself. The others are closed: their clients learn that the outcome is
// not known. The batch is not used again.
func (l *Loop) salvage(b *batch, from int) {
	var again []*batch
	requests, ops := b.Requests, b.Batch.Ops
	for i := range b.runs {
		r := &b.runs[i]
		switch own := ops[:r.ops]; {
		case i < from:
		case r.conn.broken:
			l.endRun(r)
		case r.taken == 0 && r.upload == nil && !slices.ContainsFunc(own, changes):
			again = append(again, l.alone(r, requests[:r.requests], own))
		default:
			l.logPanic(r.conn, "the cache panicked in a batch that held this connection's writes")
			l.panicked(r.conn)
			l.endRun(r)
		}
		requests, ops = requests[r.requests:], ops[r.ops:]
	}
	l.flush(b.began)
	for _, single := range again {
		idle := len(l.idle)
		l.answer(single)
		l.idle = slices.Delete(l.idle, idle, len(l.idle))
	}
	defer func() { _ = recover() }() // it only releases values, and must not stop the loop
	b.Batch.Reset()
}

func changes(op cache.Op) bool {
	return op.Kind != cache.Get || op.Modifiers&(cache.UpdateTTL|cache.Vivify|cache.Recache) != 0
}

func (l *Loop) alone(r *run, requests []protocol.Request, ops []cache.Op) *batch {
	b := l.newBatch()
	b.began, b.runs, b.Requests, b.Batch.Ops = l.now, []run{*r}, slices.Clone(requests), slices.Clone(ops)
	for i := range b.Batch.Ops {
		b.Batch.Ops[i].Result = cache.Result{}
	}
	return b
}

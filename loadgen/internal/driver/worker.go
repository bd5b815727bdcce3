package driver

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// client sends the next n requests of its stream and waits for their replies.
// After an error it can only be closed.
type client interface {
	exchange(n int) ([]wire.Result, error)
	close()
}

const reconnectPause = 100 * time.Millisecond

// worker drives one connection to each server.
type worker struct {
	config Config
	index  int
	source *workload.Source
	stream *workload.Stream
	client client // nil while disconnected
	alarm  *alarm // nil in a closed loop

	// onConnection counts requests since connecting, and failures those exchanges that failed in a row.
	onConnection, failures int

	latencies Latencies
	unsent    int64

	mu               sync.Mutex // guards the counts against the progress reader
	warmup, measured Counts
}

func newWorker(ctx context.Context, c Config, source *workload.Source, index int) (*worker, error) {
	w := &worker{config: c, index: index, source: source, stream: source.Stream(index)}
	w.stream.Next = uint32(w.share(int64(c.Workload.Keys), index))
	err := w.connect(ctx)
	if err == nil && c.Rate > 0 {
		w.alarm, err = newAlarm(ctx)
	}
	if err != nil {
		w.close()
		return nil, err
	}
	return w, nil
}

// share returns how much of a total falls to so many workers.
func (w *worker) share(total int64, workers int) int64 {
	n := int64(w.config.Connections)
	return total/n*int64(workers) + total%n*int64(workers)/n
}

// room returns how many requests the next exchange may have, or 0 when the
// worker is done. A counted run has no end in time, so it gives up on a dead server.
func (w *worker) room() int {
	const mostFailures = 3
	c, n := &w.config, int64(w.config.Depth)
	if c.Reconnect > 0 {
		n = min(n, int64(c.Reconnect-w.onConnection%c.Reconnect))
	}
	if c.Requests == 0 {
		return int(n)
	}
	if w.failures >= mostFailures {
		return 0
	}
	return int(min(n, w.share(c.Requests, w.index+1)-w.share(c.Requests, w.index)-w.measured.Requests))
}

func (w *worker) connect(ctx context.Context) (err error) {
	w.onConnection = 0
	if w.config.Driver == Gomemcache {
		w.client, err = dialGomemcache(ctx, w.config.wireOptions(), w.source, w.stream)
	} else {
		w.client, err = dialFast(ctx, w.config.wireOptions(), w.source, w.stream)
	}
	return err
}

func (w *worker) close() {
	if w.client != nil {
		w.client.close()
	}
	if w.alarm != nil {
		w.alarm.close()
	}
}

func (w *worker) reset() {
	w.warmup, w.measured, w.unsent = Counts{}, Counts{}, 0
	w.latencies.reset()
}

func (w *worker) run(ctx context.Context, win window) {
	if w.config.Rate > 0 {
		w.runAtRate(ctx, win)
		return
	}
	for now := time.Now(); ctx.Err() == nil && w.room() > 0; now = time.Now() {
		// A worker that was held up for the whole run still measures one exchange.
		if !now.Before(win.end) && w.measured.Requests+w.measured.Errors > 0 {
			return
		}
		w.record(w.exchange(ctx, w.room()), win, now, 0)
	}
}

// runAtRate follows a fixed timetable. A request that falls due while the
// connection is busy goes out later, but its latency counts from when it was
// due, so a slow server cannot hide by holding the client back.
func (w *worker) runAtRate(ctx context.Context, win window) {
	gap := float64(time.Second) / w.config.Rate
	first := win.start.Add(time.Duration(gap * float64(w.index)))
	interval := gap * float64(w.config.Connections)
	dueBy := func(t time.Time) int64 { return max(0, int64(math.Ceil(float64(t.Sub(first))/interval))) }

	var sent int64
	for ctx.Err() == nil && w.room() > 0 {
		now := time.Now()
		if !now.Before(win.end) {
			w.unsent = max(0, dueBy(win.end)-sent)
			return
		}
		due := first.Add(time.Duration(interval * float64(sent)))
		n := min(dueBy(now)-sent, int64(w.room()))
		if n <= 0 {
			w.alarm.sleep(min(due.Sub(now), win.end.Sub(now)))
			continue
		}
		w.record(w.exchange(ctx, int(n)), win, due, interval)
		sent += n
	}
}

// exchange returns no results if the connection failed.
func (w *worker) exchange(ctx context.Context, n int) []wire.Result {
	if w.client != nil && w.config.Reconnect > 0 && w.onConnection >= w.config.Reconnect {
		w.client.close()
		w.client = nil
	}
	var err error
	if w.client == nil {
		err = w.connect(ctx)
	}
	if err == nil {
		var results []wire.Result
		if results, err = w.client.exchange(n); err == nil {
			w.onConnection, w.failures = w.onConnection+n, 0
			return results
		}
		w.client.close()
		w.client = nil
	}
	if w.failures++; ctx.Err() == nil {
		w.mu.Lock()
		w.measured.RecordError(err)
		w.mu.Unlock()
		time.Sleep(reconnectPause)
	}
	return nil
}

// record counts a batch whose requests were due interval nanoseconds apart.
func (w *worker) record(results []wire.Result, win window, due time.Time, interval float64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range results {
		r := &results[i]
		if r.Done.Before(win.measure) {
			w.warmup.Record(r)
			continue
		}
		w.measured.Record(r)
		w.latencies.Record(r.Op, r.Done.Sub(due)-time.Duration(interval*float64(i)))
	}
}

package driver

import (
	"context"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// window is a run's timetable: load from start to end, measured from measure.
type window struct{ start, measure, end time.Time }

// Run drives the workload. It returns an error only if it cannot start;
// failures after that are counted in the Result, and broken connections are
// made again. Cancelling ctx ends the run early with what was measured.
func Run(ctx context.Context, c Config) (Result, error) {
	if err := c.Validate(); err != nil {
		return Result{}, err
	}
	source, err := workload.NewSource(c.Workload)
	if err != nil {
		return Result{}, err
	}
	workers := make([]*worker, c.Connections)
	for i := range workers {
		if workers[i], err = newWorker(ctx, c, source, i); err != nil {
			return Result{}, err
		}
		defer workers[i].close()
	}

	start := time.Now()
	win := window{start, start.Add(c.Warmup), start.Add(c.Warmup + c.Duration)}
	var running sync.WaitGroup
	for _, w := range workers {
		running.Go(func() { w.run(ctx, win) })
	}
	done := make(chan struct{})
	go func() {
		running.Wait()
		close(done)
	}()
	if c.Progress != nil {
		reportProgress(c, workers, done)
	}
	<-done

	// Replies that were outstanding at the end are waited for and counted, so
	// that a stall at the end still shows in the latencies.
	result := merge(workers, time.Since(win.measure))
	result.Interrupted = ctx.Err() != nil
	return result, nil
}

func reportProgress(c Config, workers []*worker, done <-chan struct{}) {
	start := time.Now()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var before Counts
	for {
		select {
		case <-done:
			return
		case <-ticker.C:
		}
		var total Counts
		for _, w := range workers {
			w.mu.Lock()
			total.add(w.warmup, 1)
			total.add(w.measured, 1)
			w.mu.Unlock()
		}
		second := total
		second.add(before, -1)
		before = total
		c.Progress(time.Since(start).Round(time.Second), second)
	}
}

func merge(workers []*worker, elapsed time.Duration) Result {
	var counts Counts
	var unsent int64
	latencies := NewHistogram()
	for _, w := range workers {
		counts.add(Counts{Errors: w.warmup.Errors, WrongValues: w.warmup.WrongValues, FirstError: w.warmup.FirstError}, 1)
		counts.add(w.measured, 1)
		latencies.hdr.Merge(w.latencies.hdr)
		unsent += w.unsent
	}
	result := NewResult(counts, elapsed, latencies)
	result.Unsent = unsent
	return result
}

package driver

import (
	"context"
	"fmt"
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
	load, err := Connect(ctx, c)
	if err != nil {
		return Result{}, err
	}
	defer load.Close()
	return load.Run(ctx), nil
}

// Load keeps its connections and its request sequences from one run to the
// next, so that short runs measure no connecting.
type Load struct {
	config  Config
	workers []*worker
}

// Connect opens a Load's connections. Cancelling ctx breaks them.
func Connect(ctx context.Context, c Config) (*Load, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	source, err := workload.NewSource(c.Workload)
	if err != nil {
		return nil, err
	}
	l := &Load{config: c}
	for i := range c.Connections {
		w, err := newWorker(ctx, c, source, i)
		if err != nil {
			l.Close()
			return nil, err
		}
		l.workers = append(l.workers, w)
	}
	return l, nil
}

// Close ends the connections.
func (l *Load) Close() {
	for _, w := range l.workers {
		w.close()
	}
}

// Run makes one run, as the function [Run] does.
func (l *Load) Run(ctx context.Context) Result {
	c, workers := l.config, l.workers
	for _, w := range workers {
		w.reset()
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
	result := merge(c, workers, time.Since(win.measure))
	result.Interrupted = ctx.Err() != nil
	return result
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

func merge(c Config, workers []*worker, elapsed time.Duration) Result {
	var counts Counts
	var unsent int64
	latencies := new(Latencies)
	latencies.reset()
	for _, w := range workers {
		counts.add(Counts{Errors: w.warmup.Errors, WrongValues: w.warmup.WrongValues, NoMemory: w.warmup.NoMemory, FirstError: w.warmup.FirstError}, 1)
		counts.add(w.measured, 1)
		latencies.gets.Merge(w.latencies.gets)
		latencies.writes.Merge(w.latencies.writes)
		unsent += w.unsent
	}
	if c.Histogram != nil {
		const ticksPerHalving, microsecond = 5, 1e3
		if _, err := merged(latencies.gets, latencies.writes).PercentilesPrint(c.Histogram, ticksPerHalving, microsecond); err != nil {
			counts.RecordError(fmt.Errorf("writing the histogram: %w", err))
		}
	}
	result := NewResult(counts, elapsed, latencies)
	result.Unsent = unsent
	return result
}

package driver

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	hdrhistogram "github.com/HdrHistogram/hdrhistogram-go"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

// Counts tallies requests. A multiget is one request of many keys.
type Counts struct {
	Requests int64 `json:"requests"`
	Keys     int64 `json:"keys"`
	// Gets counts keys asked for, and Hits those found with a correct value.
	Gets int64 `json:"gets"`
	Hits int64 `json:"hits"`
	// Writes counts every request that is not a get.
	Writes int64 `json:"writes"`
	// Errors counts failed requests and broken connections. WrongValues is
	// the part of it where a request returned a wrong value, and NoMemory the
	// part where a full server turned a write down.
	Errors      int64  `json:"errors"`
	WrongValues int64  `json:"wrong_values"`
	NoMemory    int64  `json:"out_of_memory"`
	FirstError  string `json:"first_error,omitempty"`
}

// Record counts one request.
func (c *Counts) Record(r *wire.Result) {
	c.Requests++
	c.Keys += int64(r.Keys)
	if r.Op == wire.Get {
		c.Gets += int64(r.Keys)
		c.Hits += int64(r.Hits)
	} else {
		c.Writes++
	}
	if r.Err != nil {
		c.RecordError(r.Err)
	}
}

// RecordError counts a failure.
func (c *Counts) RecordError(err error) {
	c.Errors++
	if errors.Is(err, wire.ErrWrongValue) {
		c.WrongValues++
	}
	if errors.Is(err, wire.ErrNoMemory) {
		c.NoMemory++
	}
	if c.FirstError == "" {
		c.FirstError = err.Error()
	}
}

// HitRatio returns hits over keys asked for, or zero without gets.
func (c Counts) HitRatio() float64 { return float64(c.Hits) / float64(max(1, c.Gets)) }

// Err summarises the errors, or returns nil if there were none.
func (c Counts) Err() error {
	if c.Errors == 0 {
		return nil
	}
	return fmt.Errorf("%d errors, %d of them wrong values; the first: %s", c.Errors, c.WrongValues, c.FirstError)
}

// add adds other, or subtracts it when sign is -1.
func (c *Counts) add(other Counts, sign int64) {
	c.Requests += sign * other.Requests
	c.Keys += sign * other.Keys
	c.Gets += sign * other.Gets
	c.Hits += sign * other.Hits
	c.Writes += sign * other.Writes
	c.Errors += sign * other.Errors
	c.WrongValues += sign * other.WrongValues
	c.NoMemory += sign * other.NoMemory
	c.FirstError = cmp.Or(c.FirstError, other.FirstError)
}

// Result is what a run measured after its warm-up. Errors count from the very
// start, since a wrong value is no less wrong in a warm-up.
type Result struct {
	Counts
	Seconds           float64 `json:"seconds"`
	RequestsPerSecond float64 `json:"requests_per_second"`
	KeysPerSecond     float64 `json:"keys_per_second"`
	HitRatio          float64 `json:"hit_ratio"`
	Latency           Latency `json:"latency_us"`
	GetLatency        Latency `json:"get_latency_us"`
	WriteLatency      Latency `json:"write_latency_us"`
	// Unsent counts requests of a fixed-rate run that fell due but were still
	// waiting for their connection when it ended.
	Unsent      int64 `json:"unsent"`
	Interrupted bool  `json:"interrupted"`
}

// NewResult derives the rates from counts taken over elapsed.
func NewResult(counts Counts, elapsed time.Duration, l *Latencies) Result {
	r := Result{Counts: counts, HitRatio: counts.HitRatio(), Latency: summary(l.gets, l.writes), GetLatency: summary(l.gets), WriteLatency: summary(l.writes)}
	if elapsed > 0 {
		r.Seconds = elapsed.Seconds()
		r.RequestsPerSecond = float64(counts.Requests) / r.Seconds
		r.KeysPerSecond = float64(counts.Keys) / r.Seconds
	}
	return r
}

// Latency holds request latencies in microseconds, each within 1%.
type Latency struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99.9"`
	Max  float64 `json:"max"`
}

// Latencies collects those of gets and of writes apart. The zero value is empty.
type Latencies struct{ gets, writes *hdrhistogram.Histogram }

const longestLatency = time.Hour

func newHistogram() *hdrhistogram.Histogram { return hdrhistogram.New(1, int64(longestLatency), 2) }

func (l *Latencies) reset() {
	if l.gets == nil {
		l.gets, l.writes = newHistogram(), newHistogram()
	}
	l.gets.Reset()
	l.writes.Reset()
}

// Record adds one latency.
func (l *Latencies) Record(op wire.Op, d time.Duration) {
	if l.gets == nil {
		l.reset()
	}
	h := l.writes
	if op == wire.Get {
		h = l.gets
	}
	// Only a value out of range fails, and this one is clamped.
	_ = h.RecordValue(int64(min(max(d, 0), longestLatency)))
}

func merged(parts ...*hdrhistogram.Histogram) *hdrhistogram.Histogram {
	all := newHistogram()
	for _, h := range parts {
		if h != nil {
			all.Merge(h)
		}
	}
	return all
}

func summary(parts ...*hdrhistogram.Histogram) Latency {
	h := merged(parts...)
	at := func(percentile float64) float64 { return float64(h.ValueAtPercentile(percentile)) / 1e3 }
	return Latency{h.Mean() / 1e3, at(50), at(90), at(99), at(99.9), float64(h.Max()) / 1e3}
}

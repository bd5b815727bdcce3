package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// Source yields requests, then io.EOF. A [trace.Reader] is one.
type Source interface {
	Next() (trace.Request, error)
}

// Config describes a replay.
type Config struct {
	Servers []string
	Timeout time.Duration
	// Depth bounds the rows in flight.
	Depth int
	// ValueSize is stored on a miss when the trace gives no size.
	ValueSize int
	// NoFill leaves a missed key absent.
	NoFill bool
	// Limit, if positive, ends the replay after so many rows.
	Limit int64
	// Progress, if set, is called about once a second with the totals so far.
	Progress func(elapsed time.Duration, total driver.Counts)
}

// Validate reports the first field that is out of range, by its flag's name.
func (c Config) Validate() error {
	switch {
	case c.Depth < 1 || c.Depth > maxDepth:
		return fmt.Errorf("--depth %d: give 1 to %d", c.Depth, maxDepth)
	case c.ValueSize < 0 || c.ValueSize > workload.MaxValueSize:
		return fmt.Errorf("--value-size %d: give 0 to %d bytes", c.ValueSize, workload.MaxValueSize)
	case c.Limit < 0:
		return fmt.Errorf("--limit %d: give a number of rows, or 0 for all", c.Limit)
	}
	return nil
}

const maxDepth = 1 << 20

// Result counts the fills among its writes.
type Result struct {
	driver.Result
	Rows  int64 `json:"rows"`
	Fills int64 `json:"fills"`
}

// player pipelines rows without changing what they would find one at a time:
// a row that names the key of an unanswered get waits for the next batch, and
// the fills of one batch lead the next.
type player struct {
	Config
	pipeline  *wire.Pipeline
	batchRows int
	gets      []pendingGet
	keys      []byte              // backs the keys in gets
	asked     map[uint64]struct{} // hashes of those keys

	start, reported time.Time
	counts          driver.Counts
	latencies       *driver.Histogram
	rows, fills     int64
}

type pendingGet struct {
	trace.Request
	index int // in the pipeline
}

// Run plays the source. On an error, or when ctx is cancelled, the Result
// covers the rows played until then.
func Run(ctx context.Context, source Source, c Config) (Result, error) {
	if err := c.Validate(); err != nil {
		return Result{}, err
	}
	pipeline, err := wire.Dial(ctx, wire.Options{Servers: c.Servers, Timeout: c.Timeout, AllowEmpty: true})
	if err != nil {
		return Result{}, err
	}
	defer pipeline.Close()
	now := time.Now()
	p := &player{
		Config: c, pipeline: pipeline, asked: map[uint64]struct{}{},
		start: now, reported: now, latencies: driver.NewHistogram(),
	}
	err = p.play(source)
	result := Result{driver.NewResult(p.counts, time.Since(p.start), p.latencies), p.rows, p.fills}
	if result.Interrupted = ctx.Err() != nil; result.Interrupted {
		err = nil
	}
	return result, err
}

func (p *player) play(source Source) error {
	var sourceErr error
	for p.Limit <= 0 || p.rows < p.Limit {
		var row trace.Request
		if row, sourceErr = source.Next(); sourceErr != nil {
			break
		}
		if err := p.queue(row); err != nil {
			return err
		}
	}
	for p.pipeline.Len() > 0 {
		if err := p.exchange(); err != nil {
			return err
		}
	}
	if errors.Is(sourceErr, io.EOF) {
		return nil
	}
	return sourceErr
}

func (p *player) queue(row trace.Request) error {
	hash := xxhash.Sum64(row.Key)
	if _, waiting := p.asked[hash]; waiting || p.batchRows >= p.Depth {
		if err := p.exchange(); err != nil {
			return err
		}
	}
	p.rows++
	p.batchRows++
	if row.Op != wire.Get {
		p.pipeline.Queue(row.Op, row.Key, row.ValueSize, expiry(row.TTL))
		return nil
	}
	if !p.NoFill {
		p.asked[hash] = struct{}{}
		p.keys = append(p.keys, row.Key...)
		row.Key = p.keys[len(p.keys)-len(row.Key):]
		p.gets = append(p.gets, pendingGet{Request: row, index: p.pipeline.Len()})
	}
	p.pipeline.Get(row.Key)
	return nil
}

// expiry caps a lifetime where the protocol would take it for a date.
func expiry(ttl int) int { return min(ttl, workload.MaxTTL) }

func (p *player) exchange() error {
	sent := time.Now()
	results, err := p.pipeline.Exchange()
	if err != nil {
		return err
	}
	for i := range results {
		p.counts.Record(&results[i])
		p.latencies.Record(results[i].Done.Sub(sent))
	}
	// Queueing overwrites results, so the misses are picked out first.
	missed := p.gets[:0]
	for _, get := range p.gets {
		if results[get.index].Hits == 0 {
			missed = append(missed, get)
		}
	}
	for _, get := range missed {
		p.pipeline.Queue(wire.Set, get.Key, cmp.Or(get.ValueSize, p.ValueSize), expiry(get.TTL))
	}
	p.fills += int64(len(missed))
	p.gets, p.keys, p.batchRows = p.gets[:0], p.keys[:0], 0
	clear(p.asked)

	if p.Progress != nil && sent.Sub(p.reported) >= time.Second {
		p.reported = sent
		p.Progress(sent.Sub(p.start).Round(time.Second), p.counts)
	}
	return nil
}

package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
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
	wire.Access
	// Depth bounds the rows in flight.
	Depth int
	// ValueSize is stored on a miss when the trace gives no size.
	ValueSize int
	// KeyPrefix goes before every key, and keeps this replay's apart from another's.
	KeyPrefix string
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
	case len(c.KeyPrefix) > maxPrefix || strings.ContainsFunc(c.KeyPrefix, func(c rune) bool { return c <= ' ' || c == 0x7f }):
		return fmt.Errorf("--key-prefix %q: give up to %d bytes, without spaces", c.KeyPrefix, maxPrefix)
	case c.Limit < 0:
		return fmt.Errorf("--limit %d: give a number of rows, or 0 for all", c.Limit)
	}
	return nil
}

const maxDepth, maxPrefix = 1 << 20, 200

// Result counts the fills among its writes.
type Result struct {
	driver.Result
	Rows  int64 `json:"rows"`
	Fills int64 `json:"fills"`
	// TooLarge counts the values above the server's limit, which stay misses.
	TooLarge int64 `json:"too_large"`
}

// player pipelines rows without changing what they would find one at a time:
// a row that names the key of a pending one waits for the next batch, and
// the fills of one batch lead the next.
type player struct {
	Config
	pipeline  *wire.Pipeline
	batchRows int
	pending   []pendingRow
	keys      []byte              // backs the keys in pending
	asked     map[uint64]struct{} // hashes of those keys
	key       []byte
	// items is what was last stored under each key, by its hash.
	items map[uint64]item

	start, reported       time.Time
	counts                driver.Counts
	latencies             *driver.Latencies
	rows, fills, tooLarge int64
}

// pendingRow is a row whose answer decides what follows.
type pendingRow struct {
	trace.Request
	hash  uint64
	index int // in the pipeline
}

type item struct {
	size int32
	// ttl is the last that the trace wrote, and expiry the second of the replay at
	// which the stored value ends. Zero is never.
	ttl, expiry int32
}

// Run plays the source. On an error, or when ctx is cancelled, the Result
// covers the rows played until then.
func Run(ctx context.Context, source Source, c Config) (Result, error) {
	if err := c.Validate(); err != nil {
		return Result{}, err
	}
	pipeline, err := wire.Dial(ctx, wire.Options{Servers: c.Servers, Timeout: c.Timeout, Access: c.Access, AllowEmpty: true})
	if err != nil {
		return Result{}, err
	}
	defer pipeline.Close()
	now := time.Now()
	p := &player{
		Config: c, pipeline: pipeline, asked: map[uint64]struct{}{}, items: map[uint64]item{},
		start: now, reported: now, latencies: new(driver.Latencies),
	}
	err = p.play(source)
	result := Result{driver.NewResult(p.counts, time.Since(p.start), p.latencies), p.rows, p.fills, p.tooLarge}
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
	row.Key, row.TTL = p.prefixed(row, hash), expiry(row.TTL)
	p.complete(&row, hash)
	switch {
	case row.Op == wire.Set:
		p.stored(row, hash)
	case row.Op == wire.Delete:
	case row.Op == wire.Get && (p.NoFill || row.Sized && row.ValueSize == 0):
	default:
		p.asked[hash] = struct{}{}
		p.keys = append(p.keys, row.Key...)
		row.Key = p.keys[len(p.keys)-len(row.Key):]
		p.pending = append(p.pending, pendingRow{row, hash, p.pipeline.Len()})
	}
	if row.Op == wire.Get || row.Op == wire.Delete {
		row.ValueSize, row.TTL = 0, 0
	}
	p.pipeline.Queue(row.Op, row.Key, row.ValueSize, row.TTL)
	return nil
}

// prefixed keeps a key's size where padding allows, and within the protocol's limit.
func (p *player) prefixed(row trace.Request, hash uint64) []byte {
	p.key = append(append(p.key[:0], p.KeyPrefix...), row.Key[:len(row.Key)-min(row.Padding, len(p.KeyPrefix))]...)
	if len(p.key) > workload.MaxKeySize {
		p.key = fmt.Appendf(p.key[:workload.MaxKeySize-16], "%016x", hash)
	}
	return p.key
}

// complete gives a row the size and the lifetime that it would store. A change
// in place is sent as a replace, so that the value stays checkable.
func (p *player) complete(row *trace.Request, hash uint64) {
	if !row.Sized && row.Change == 0 {
		row.ValueSize = cmp.Or(row.ValueSize, p.ValueSize)
	}
	switch last := p.items[hash]; {
	case row.Change != 0:
		if row.Change == trace.Count {
			row.ValueSize = 0
		}
		if row.ValueSize, row.TTL = min(row.ValueSize+int(last.size), workload.MaxValueSize), 0; last.expiry != 0 {
			row.TTL = max(1, int(last.expiry)-p.second())
		}
	case row.Op == wire.Get:
		row.TTL = cmp.Or(row.TTL, int(last.ttl))
	case row.Op != wire.Delete:
		last.ttl = int32(row.TTL)
		p.items[hash] = last
	}
}

func (p *player) second() int { return int(time.Since(p.start) / time.Second) }

func (p *player) stored(row trace.Request, hash uint64) {
	if !row.MayChange {
		return
	}
	it := p.items[hash]
	if it.size, it.expiry = int32(row.ValueSize), 0; row.TTL != 0 {
		it.expiry = int32(min(p.second()+row.TTL, math.MaxInt32))
	}
	p.items[hash] = it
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
		if errors.Is(results[i].Err, wire.ErrTooLarge) {
			p.tooLarge, results[i].Err = p.tooLarge+1, nil
		}
		p.counts.Record(&results[i])
		p.latencies.Record(results[i].Op, results[i].Done.Sub(sent))
	}
	// Queueing overwrites results, so the misses are picked out first.
	missed := p.pending[:0]
	for _, row := range p.pending {
		if hit := results[row.index].Hits > 0; row.Op == wire.Get && !hit {
			missed = append(missed, row)
		} else if row.Op != wire.Get && hit {
			p.stored(row.Request, row.hash)
		}
	}
	for _, get := range missed {
		p.stored(get.Request, get.hash)
		p.pipeline.Queue(wire.Set, get.Key, get.ValueSize, get.TTL)
	}
	p.fills += int64(len(missed))
	p.pending, p.keys, p.batchRows = p.pending[:0], p.keys[:0], 0
	clear(p.asked)

	if p.Progress != nil && sent.Sub(p.reported) >= time.Second {
		p.reported = sent
		p.Progress(sent.Sub(p.start).Round(time.Second), p.counts)
	}
	return nil
}

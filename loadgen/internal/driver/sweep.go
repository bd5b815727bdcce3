package driver

import (
	"context"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	sweepRequests = 256
	sweepMultiget = 100
)

// Fill sets every key once, in order. Refused sets are counted as errors; a
// broken connection is returned. Of the Config it uses Servers, Workload and
// Timeout.
func Fill(ctx context.Context, c Config) (Counts, error) {
	return fill(ctx, c, (*workload.Stream).NextTTL)
}

// FillUntil is [Fill] with items that all expire in the same second.
func FillUntil(ctx context.Context, c Config, expiry time.Time) (Counts, error) {
	return fill(ctx, c, func(*workload.Stream) int { return int(expiry.Unix()) })
}

func fill(ctx context.Context, c Config, ttl func(*workload.Stream) int) (Counts, error) {
	source, err := workload.NewSource(c.Workload)
	if err != nil {
		return Counts{}, err
	}
	ttls := source.Stream(-1)
	return sweep(ctx, c, source, sweepRequests, func(p *wire.Pipeline, id uint32, key []byte) {
		p.Queue(wire.Set, key, source.ValueSize(id), ttl(ttls))
	})
}

// Count gets every key once, so Hits is the number of keys held intact. It
// treats the Config and errors as [Fill] does.
func Count(ctx context.Context, c Config) (Counts, error) {
	source, err := workload.NewSource(c.Workload)
	if err != nil {
		return Counts{}, err
	}
	return sweep(ctx, c, source, 10*sweepMultiget, func(p *wire.Pipeline, id uint32, key []byte) {
		if id%sweepMultiget == 0 {
			p.Get(key)
		} else {
			p.AlsoGet(key)
		}
	})
}

func sweep(ctx context.Context, c Config, source *workload.Source, batchKeys int, queue func(*wire.Pipeline, uint32, []byte)) (Counts, error) {
	var counts Counts
	c.Transactions = false
	pipeline, err := wire.Dial(ctx, c.wireOptions())
	if err != nil {
		return counts, err
	}
	defer pipeline.Close()
	var key []byte
	for first := 0; first < c.Workload.Keys; first += batchKeys {
		for id := first; id < min(first+batchKeys, c.Workload.Keys); id++ {
			key = source.AppendKey(key[:0], uint32(id))
			queue(pipeline, uint32(id), key)
		}
		results, err := pipeline.Exchange()
		if err != nil {
			return counts, err
		}
		for i := range results {
			counts.Record(&results[i])
		}
	}
	return counts, nil
}

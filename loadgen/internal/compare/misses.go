package compare

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/hetmcached/hetmcached/loadgen/internal/replay"
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func missChecks() []check {
	zipf := func(name, description string, scanLength int) check {
		return check{
			name: name, description: description, unit: MissRatio, setup: setup{memory: 64}, target: trial.AtMost(1),
			servers: []Server{Hetmcached, NoDevice, Affinity, Shared, Memcached},
			measure: func(ctx context.Context, in *instance) (float64, error) {
				source, err := newScanTrace(1_000_000, scanLength)
				if err != nil {
					return 0, err
				}
				return in.missRatio(ctx, source, replay.Config{Depth: 256, ValueSize: 400, Limit: 1_000_000})
			},
		}
	}
	return []check{
		zipf("zipf", "1,000,000 gets over 1,000,000 keys at Zipf 0.9, filling 400 B on a miss", 0),
		zipf("scan", "as zipf, but the last 100,000 of every 250,000 gets scan keys that never recur", 100_000),
		{
			name: "shelter", description: "300,000 requests: gets over 20,000 keys at Zipf 0.9, filling 100 B on a miss, and after the first third, one in 100 a set of 1 MiB over 500 keys",
			unit: MissRatio, setup: setup{memory: 64, flags: "-I 2m"}, target: trial.AtMost(1),
			measure: func(ctx context.Context, in *instance) (float64, error) {
				source, err := newScanTrace(20_000, 0)
				if err != nil {
					return 0, err
				}
				return in.missRatio(ctx, &churnTrace{small: source}, replay.Config{Depth: 32, ValueSize: 100, Limit: 300_000})
			},
		},
	}
}

func (in *instance) missRatio(ctx context.Context, source replay.Source, c replay.Config) (float64, error) {
	c.Servers = []string{in.Addr}
	result, err := replay.Run(ctx, source, c)
	if err == nil && result.Gets == 0 {
		err = errors.New("the trace holds no gets")
	}
	// A refused fill shows as a later miss.
	if result.WrongValues > 0 {
		err = errors.Join(err, result.Err())
	}
	return 1 - result.HitRatio, errors.Join(err, ctx.Err())
}

var traceFlag = regexp.MustCompile(`^(.+),([1-9]\d{0,6}),([1-9]\d{0,8})$`)

// traceChecks makes a check of each file in Traces.
func (o Options) traceChecks() (checks []check, _ error) {
	for _, text := range o.Traces {
		fields := traceFlag.FindStringSubmatch(text)
		if fields == nil {
			return nil, fmt.Errorf("--trace %q: give a file, the servers' -m and the value size in bytes, such as web.gz,16,4000", text)
		}
		path := fields[1]
		memory, _ := strconv.Atoi(fields[2]) // the pattern admits only small numbers
		valueSize, _ := strconv.Atoi(fields[3])
		if _, err := os.Stat(path); err != nil {
			return nil, fmt.Errorf("--trace: %w", err)
		}
		checks = append(checks, check{
			name: filepath.Base(path), description: fmt.Sprintf("the trace in batches of 32, filling %d B on a miss", valueSize),
			unit: MissRatio, setup: setup{memory: memory}, target: trial.AtMost(1.01), isTrace: true,
			servers: []Server{Hetmcached, Memcached},
			measure: func(ctx context.Context, in *instance) (float64, error) {
				file, err := os.Open(path)
				if err != nil {
					return 0, err
				}
				defer file.Close()
				reader, err := trace.NewReader(file, trace.Options{})
				if err != nil {
					return 0, err
				}
				defer reader.Close()
				return in.missRatio(ctx, reader, replay.Config{Depth: 32, ValueSize: valueSize})
			},
		})
	}
	return checks, nil
}

const scanPeriod = 250_000

// scanTrace is an endless trace of Zipf-distributed gets, in which each
// period ends with a scan of keys that are never asked for again.
type scanTrace struct {
	source     *workload.Source
	stream     *workload.Stream
	scanLength int
	position   int
	key        []byte
}

func newScanTrace(keys, scanLength int) (*scanTrace, error) {
	spec := workload.Default()
	spec.Keys, spec.Zipf = keys, 0.9
	source, err := workload.NewSource(spec)
	if err != nil {
		return nil, err
	}
	return &scanTrace{source: source, stream: source.Stream(0), scanLength: scanLength}, nil
}

func (t *scanTrace) Next() (trace.Request, error) {
	id := uint32(t.source.Spec().Keys + t.position)
	if t.position%scanPeriod < scanPeriod-t.scanLength {
		id = t.stream.NextKey()
	}
	t.position++
	t.key = t.source.AppendKey(t.key[:0], id)
	return trace.Request{Op: wire.Get, Key: t.key}, nil
}

// churnTrace puts sets of large values among another trace's requests, once
// the small items have had time to take their room.
type churnTrace struct {
	small    replay.Source
	position int
}

func (t *churnTrace) Next() (trace.Request, error) {
	const calm, every, largeKeys = 100_000, 100, 500
	if t.position++; t.position <= calm || t.position%every != 0 {
		return t.small.Next()
	}
	return trace.Request{Op: wire.Set, Key: fmt.Append(nil, "large", t.position/every%largeKeys), ValueSize: 1 << 20}, nil
}

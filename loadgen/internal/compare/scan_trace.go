package compare

import (
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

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

func newScanTrace(scanLength int) (*scanTrace, error) {
	spec := workload.Default()
	spec.Zipf = 0.9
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

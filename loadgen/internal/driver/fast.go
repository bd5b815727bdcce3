package driver

import (
	"context"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

type fastClient struct {
	pipeline *wire.Pipeline
	source   *workload.Source
	stream   *workload.Stream
	multiget int
	key      [workload.MaxKeySize]byte
}

func dialFast(ctx context.Context, o wire.Options, source *workload.Source, stream *workload.Stream) (client, error) {
	pipeline, err := wire.Dial(ctx, o)
	if err != nil {
		return nil, err
	}
	return &fastClient{pipeline: pipeline, source: source, stream: stream, multiget: source.Spec().Multiget}, nil
}

func (c *fastClient) exchange(n int) ([]wire.Result, error) {
	for range n {
		isGet, id := c.stream.NextIsGet(), c.stream.NextKey()
		key := c.source.AppendKey(c.key[:0], id)
		if !isGet {
			c.pipeline.Queue(wire.Set, key, c.stream.NextValueSize(id), c.stream.NextTTL())
			continue
		}
		c.pipeline.Get(key)
		for range c.multiget - 1 {
			c.pipeline.AlsoGet(c.source.AppendKey(c.key[:0], c.stream.NextKey()))
		}
	}
	return c.pipeline.Exchange()
}

func (c *fastClient) close() { c.pipeline.Close() }

package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// libraryClient has a gomemcache client to itself, so that its pool holds one
// connection to each server.
type libraryClient struct {
	cache      *memcache.Client
	disconnect context.CancelFunc
	source     *workload.Source
	stream     *workload.Stream
	allowEmpty bool

	key, value []byte
	keys       []string
	result     [1]wire.Result
}

// dialError already names its server and its cause.
type dialError struct{ error }

func dialGomemcache(ctx context.Context, o wire.Options, source *workload.Source, stream *workload.Stream) (client, error) {
	var servers memcache.ServerList
	if err := servers.SetServers(o.Servers...); err != nil {
		return nil, fmt.Errorf("cannot connect to %s: %w", strings.Join(o.Servers, ", "), err)
	}
	ctx, disconnect := context.WithCancel(ctx)
	cache := memcache.NewFromSelector(&servers)
	cache.Timeout = cmp.Or(o.Timeout, wire.DefaultTimeout)
	cache.DialContext = func(dialing context.Context, _, addr string) (net.Conn, error) {
		conn, err := o.Connect(dialing, addr, cache.Timeout)
		if err != nil {
			return nil, dialError{err}
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		return conn, nil
	}
	if err := cache.Ping(); err != nil {
		disconnect()
		if !errors.As(err, new(dialError)) {
			err = fmt.Errorf("%s: %w", strings.Join(o.Servers, ", "), o.Explain(err))
		}
		return nil, err
	}
	return &libraryClient{cache: cache, disconnect: disconnect, source: source, stream: stream, allowEmpty: o.AllowEmpty}, nil
}

// exchange sends one request, as the library cannot pipeline. It also drops
// its connection after any refusal, so those are returned as errors.
func (c *libraryClient) exchange(int) ([]wire.Result, error) {
	result := &c.result[0]
	var err error
	if c.stream.NextIsGet() {
		*result, err = c.get()
	} else {
		*result, err = wire.Result{Op: wire.Set, Keys: 1}, c.set()
	}
	result.Done = time.Now()
	return c.result[:], err
}

func (c *libraryClient) set() error {
	id := c.stream.NextKey()
	c.key = c.source.AppendKey(c.key[:0], id)
	c.value = workload.AppendValue(c.value[:0], c.key, c.stream.NextValueSize(id))
	return c.cache.Set(&memcache.Item{Key: string(c.key), Value: c.value, Expiration: int32(c.stream.NextTTL())})
}

func (c *libraryClient) get() (wire.Result, error) {
	c.keys = c.keys[:0]
	for range c.source.Spec().Multiget {
		c.key = c.source.AppendKey(c.key[:0], c.stream.NextKey())
		c.keys = append(c.keys, string(c.key))
	}
	result := wire.Result{Op: wire.Get, Keys: len(c.keys)}
	if len(c.keys) == 1 {
		item, err := c.cache.Get(c.keys[0])
		if errors.Is(err, memcache.ErrCacheMiss) {
			return result, nil
		}
		c.check(c.keys[0], item, &result)
		return result, err
	}
	items, err := c.cache.GetMulti(c.keys)
	for _, key := range c.keys {
		c.check(key, items[key], &result)
	}
	return result, err
}

func (c *libraryClient) check(key string, item *memcache.Item, result *wire.Result) {
	if item == nil {
		return
	}
	c.key = append(c.key[:0], key...)
	if err := wire.CheckValue(c.key, item.Value, item.Flags, c.allowEmpty); err != nil {
		result.Err = err
	} else {
		result.Hits++
	}
}

func (c *libraryClient) close() { c.disconnect() }

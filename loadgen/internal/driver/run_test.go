package driver

import (
	"context"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/null"
	"github.com/hetmcached/hetmcached/loadgen/internal/testserver"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

var kinds = []Kind{Fast, Gomemcache}

func smallConfig(servers ...string) Config {
	spec := workload.Default()
	spec.Keys = 200
	return Config{Servers: servers, Workload: spec, Connections: 2, Depth: 1, Duration: 300 * time.Millisecond}
}

func mustFill(t *testing.T, c Config) {
	t.Helper()
	if counts, err := Fill(t.Context(), c); err != nil || counts.Errors > 0 || counts.Writes != int64(c.Workload.Keys) {
		t.Fatalf("fill: %+v, %v", counts, err)
	}
}

func mustRun(t *testing.T, c Config) Result {
	t.Helper()
	result, err := Run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func statSum(t *testing.T, servers []string, name string) (sum int64) {
	t.Helper()
	for _, addr := range servers {
		stats, err := wire.Stats(t.Context(), addr, "")
		if err != nil {
			t.Fatal(err)
		}
		n, _ := strconv.ParseInt(stats[name], 10, 64)
		if n == 0 {
			t.Errorf("%s is zero on %s", name, addr)
		}
		sum += n
	}
	return sum
}

// Fill uses the fast driver, so gomemcache's hits also show that the two
// spread keys alike.
func TestCountsAgreeWithTheServers(t *testing.T) {
	for _, kind := range kinds {
		c := smallConfig(testserver.Memcached(t), testserver.Memcached(t))
		c.Driver, c.Workload.Multiget, c.Workload.Zipf, c.Requests, c.Duration = kind, 5, 0.5, 1000, time.Hour
		c.Workload.KeySize, c.Workload.ValueSize, c.Workload.TTL = workload.Uniform(8, 250), workload.Uniform(0, 50), workload.Uniform(600, 900)
		if kind == Fast {
			c.Depth = 7
		}
		mustFill(t, c)
		r := mustRun(t, c)
		gets, sets := statSum(t, c.Servers, "get_hits"), statSum(t, c.Servers, "cmd_set")-200
		if r.Errors > 0 || r.Gets != gets || r.Hits != gets || r.Writes != sets || r.Requests != gets/5+sets || r.Latency.P50 <= 0 {
			t.Errorf("%s: %+v; the servers saw %d hits and %d sets", kind, r, gets, sets)
		}
	}
}

func TestEveryProtocolAgreesWithTheServer(t *testing.T) {
	for _, protocol := range []wire.Protocol{wire.Text, wire.Meta, wire.Binary} {
		c := smallConfig(testserver.Memcached(t))
		c.Protocol, c.Depth, c.Requests, c.Duration = protocol, 7, 501, time.Hour
		c.Workload.Multiget, c.Workload.ValueSize, c.Workload.TTL = 3, workload.LogUniform(1, 400_000), workload.Fixed(600)
		mustFill(t, c)
		c.Workload.Keys *= 2
		r := mustRun(t, c)
		hits, misses, sets := statSum(t, c.Servers, "get_hits"), statSum(t, c.Servers, "get_misses"), statSum(t, c.Servers, "total_items")-200
		if r.Errors > 0 || r.Requests != 501 || r.Hits != hits || r.Gets != hits+misses || r.Writes != sets || r.GetLatency.P50 <= 0 || r.WriteLatency.P50 <= 0 {
			t.Errorf("%s: %+v; the server saw %d hits, %d misses and %d sets", protocol, r, hits, misses, sets)
		}
	}
}

func TestSequentialKeysAreEachSetOnceAcrossReconnections(t *testing.T) {
	c := smallConfig(testserver.Memcached(t))
	c.Connections, c.Depth, c.Requests, c.Reconnect, c.Duration = 3, 8, 200, 10, time.Hour
	c.Workload.Sequential, c.Workload.GetRatio, c.Workload.KeyPrefix = true, 0, "app:"
	before := statSum(t, c.Servers, "total_connections")
	r := mustRun(t, c)
	// Each worker's 66 or 67 requests take seven connections, and the statistics one.
	if made := statSum(t, c.Servers, "total_connections") - before; r.Errors > 0 || made != 22 || statSum(t, c.Servers, "curr_items") != 200 {
		t.Errorf("%+v on %d connections", r.Counts, made)
	}
	if c.Workload.KeyPrefix = "other:"; mustCount(t, c) != 0 {
		t.Error("another prefix found the keys")
	}
}

func mustCount(t *testing.T, c Config) int64 {
	t.Helper()
	counts, err := Count(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	return counts.Hits
}

func TestLiesAreCaught(t *testing.T) {
	foreign := workload.AppendValue(nil, []byte("another-key"), 32)
	lies := map[string]func([]byte) []byte{
		"flipped bit":   func(v []byte) []byte { v[len(v)-1] ^= 1; return v },
		"cut short":     func(v []byte) []byte { return v[:len(v)-1] },
		"emptied":       func([]byte) []byte { return []byte{} },
		"another key's": func([]byte) []byte { return foreign },
	}
	for name, lie := range lies {
		for _, kind := range kinds {
			c := smallConfig(testserver.Fake(t, lie))
			c.Driver, c.Workload.GetRatio = kind, 1
			mustFill(t, c)
			if r := mustRun(t, c); r.Gets == 0 || r.WrongValues != r.Gets || r.Hits != 0 || r.Err() == nil {
				t.Errorf("%s, %s: %+v", name, kind, r.Counts)
			}
		}
	}
}

func TestWarmupCountsOnlyItsErrors(t *testing.T) {
	var served atomic.Int64
	c := smallConfig(testserver.Fake(t, func(v []byte) []byte {
		if served.Add(1) == 1 {
			v[0]++
		}
		return v
	}))
	c.Connections, c.Workload.GetRatio = 1, 1
	mustFill(t, c)
	// The warm-up grows until the first request, which is the wrong one, falls in it.
	for c.Warmup = 50 * time.Millisecond; c.Warmup < 10*time.Second; c.Warmup *= 2 {
		served.Store(0)
		if r := mustRun(t, c); r.Gets < served.Load() {
			if r.WrongValues != 1 || r.Gets == 0 || r.Hits != r.Gets {
				t.Errorf("%+v after %d were served", r.Counts, served.Load())
			}
			return
		}
	}
	t.Error("every request was measured")
}

func TestTheShortestRunMeasuresEveryConnection(t *testing.T) {
	c := smallConfig(testserver.Fake(t, func(v []byte) []byte { return v }))
	c.Duration = time.Nanosecond
	if r := mustRun(t, c); r.Requests < int64(c.Connections) {
		t.Errorf("%+v", r.Counts)
	}
}

func TestDeepPipelineOfLargeValues(t *testing.T) {
	c := smallConfig(testserver.Fake(t, func(v []byte) []byte { return v }))
	c.Workload.Keys, c.Workload.ValueSize, c.Workload.GetRatio = 4, workload.Fixed(500<<10), 0.5
	c.Connections, c.Depth = 1, 128
	mustFill(t, c)
	if r := mustRun(t, c); r.Errors > 0 || r.Requests < 128 || r.Hits != r.Gets {
		t.Errorf("%+v", r.Counts)
	}
}

// One stall holds back half of the requests. A client that timed them from
// when it sent them would see a single slow one.
func TestFixedRateChargesAStallToEveryRequestItDelays(t *testing.T) {
	var served atomic.Int64
	c := smallConfig(testserver.Fake(t, func(v []byte) []byte {
		if served.Add(1) == 1 {
			time.Sleep(500 * time.Millisecond)
		}
		return v
	}))
	c.Connections, c.Rate, c.Requests, c.Duration, c.Workload.GetRatio = 1, 200, 200, time.Hour, 1
	mustFill(t, c)
	if r := mustRun(t, c); r.Requests != 200 || r.Latency.P90 < 300_000 {
		t.Errorf("%+v", r)
	}
	// A run that ends during the stall reports what it could not send.
	served.Store(0)
	c.Requests, c.Duration = 0, 250*time.Millisecond
	if r := mustRun(t, c); r.Requests+r.Unsent != 50 {
		t.Errorf("%+v", r)
	}
}

func TestBrokenConnectionIsCountedAndRemade(t *testing.T) {
	for _, kind := range kinds {
		var served atomic.Int64
		c := smallConfig(testserver.Fake(t, func(v []byte) []byte {
			if served.Add(1) == 1 {
				return nil
			}
			return v
		}))
		c.Driver, c.Connections, c.Requests, c.Duration = kind, 1, 50, time.Hour
		mustFill(t, c)
		if r := mustRun(t, c); r.Errors != 1 || r.Hits == 0 {
			t.Errorf("%s: %+v", kind, r.Counts)
		}
	}
}

func TestSilentServer(t *testing.T) {
	for _, kind := range kinds {
		ctx, cancel := context.WithCancel(t.Context())
		var interrupt atomic.Bool
		c := smallConfig(testserver.Fake(t, func([]byte) []byte {
			if interrupt.Load() {
				cancel()
			}
			<-t.Context().Done()
			return nil
		}))
		c.Driver, c.Connections, c.Workload.GetRatio = kind, 1, 1
		mustFill(t, c)

		c.Timeout = 500 * time.Millisecond
		if r := mustRun(t, c); !strings.Contains(r.FirstError, "timeout") {
			t.Errorf("%s, waiting: %+v", kind, r.Counts)
		}
		interrupt.Store(true)
		c.Timeout, c.Duration = time.Hour, time.Hour
		if r, err := Run(ctx, c); err != nil || !r.Interrupted || r.Errors > 0 {
			t.Errorf("%s, interrupted: %+v, %v", kind, r, err)
		}
		cancel()
	}
}

func TestCountFindsWhatIsHeld(t *testing.T) {
	c := smallConfig(testserver.Memcached(t))
	c.Workload.Keys = 1234
	mustFill(t, c)
	c.Workload.Keys = 2345
	if counts, err := Count(t.Context(), c); err != nil || counts.Hits != 1234 || counts.Gets != 2345 {
		t.Errorf("%+v, %v", counts, err)
	}
}

// nullWorker talks to a null responder in this process, which allocates
// nothing either.
func nullWorker(tb testing.TB, multiget int) *worker {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	go func() { _ = null.Serve(tb.Context(), listener, 32) }()
	c := smallConfig(listener.Addr().String())
	c.Workload.Keys, c.Workload.Multiget, c.Workload.Zipf = 1_000_000, multiget, 0.99
	source, err := workload.NewSource(c.Workload)
	if err != nil {
		tb.Fatal(err)
	}
	w, err := newWorker(tb.Context(), c, source, 0)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(w.close)
	return w
}

func TestFastDriverDoesNotAllocate(t *testing.T) {
	w := nullWorker(t, 20)
	for _, depth := range []int{4, 100} {
		allocations := testing.AllocsPerRun(100, func() { w.record(w.exchange(t.Context(), depth), window{}, time.Now(), 0) })
		if allocations > 0 || w.measured.Hits == 0 || w.measured.Errors > 0 {
			t.Errorf("depth %d: %v allocations per batch, %+v", depth, allocations, w.measured)
		}
	}
}

func TestAFullServersRefusalsAreCountedApart(t *testing.T) {
	spec := workload.Default()
	spec.Keys, spec.ValueSize = 1000, workload.Fixed(10_000)
	counts, err := Fill(t.Context(), Config{Servers: []string{testserver.Memcached(t, "-m", "4", "-M")}, Workload: spec})
	if err != nil || counts.NoMemory == 0 || counts.NoMemory != counts.Errors {
		t.Errorf("%+v, %v", counts, err)
	}
}

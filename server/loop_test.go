package server

import (
	"fmt"
	"net"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
)

// stoppingClock runs a function inside the cache's next look at the time, and so
// inside the loop that runs a batch.
type stoppingClock struct {
	manualClock
	hook atomic.Pointer[func()]
}

func (c *stoppingClock) Elapsed() time.Duration {
	if hook := c.hook.Load(); hook != nil && calledFromLoop() {
		(*hook)()
	}
	return c.manualClock.Elapsed()
}

func calledFromLoop() bool { return strings.Contains(string(debug.Stack()), "internal/loop.") }

// gather has the only loop of r take all these requests in one turn, and calls then before it does.
func gather(r *rig, clock *stoppingClock, requests map[*client]string, then func()) {
	blocker := r.dial()
	for c := range requests {
		c.exchange("mn\r\n", "MN\r\n")
	}
	entered, release := make(chan struct{}), make(chan struct{})
	hold := func() {
		clock.hook.Store(nil)
		close(entered)
		<-release
		then()
	}
	clock.hook.Store(&hold)
	blocker.send("mg blocker q\r\n")
	<-entered
	for c, request := range requests {
		c.send(request)
	}
	close(release)
}

func TestLoneRequestsOfManyClientsReachTheDevice(t *testing.T) {
	clock := new(stoppingClock)
	r := newRig(t, cache.Options{Clock: clock, Dispatch: dispatch.Options{Device: emulator(), Mode: dispatch.Affinity}}, Options{Threads: 1})
	unix, requests := r.listen("unix", r.Serve), make(map[*client]string)
	for i := range 200 {
		requests[dial(t, unix)] = fmt.Sprintf("mg key%d k\r\n", i)
	}
	gather(r, clock, requests, func() {})
	for c, request := range requests {
		c.expect("EN k" + strings.Fields(request)[1] + "\r\n")
	}
	if s := r.cache.Stats(); s.Dispatch.DeviceCommits < 50 || s.Region.Batches > 4 {
		t.Errorf("the device committed %d requests in %d launches, want about 100 in one", s.Dispatch.DeviceCommits, s.Region.Batches)
	}
}

func TestGomemcacheSharesBatches(t *testing.T) {
	r := newRig(t, cache.Options{Dispatch: dispatch.Options{Device: emulator(), Mode: dispatch.Affinity}}, Options{Threads: 1})
	mc := memcache.New(r.addr.String())
	mc.MaxIdleConns, mc.Timeout = 256, patience
	defer mc.Close()
	var wg sync.WaitGroup
	for id := range 256 {
		wg.Go(func() {
			for i := range 10 {
				key, value := fmt.Sprint(id, "-", i), pattern(id, i)
				if err := mc.Set(&memcache.Item{Key: key, Value: []byte(value)}); err != nil {
					t.Error(err)
				} else if item, err := mc.Get(key); err != nil || string(item.Value) != value {
					t.Errorf("%s came back as %v, %v", key, item, err)
				}
			}
		})
	}
	wg.Wait()
	if s := r.cache.Stats(); s.Dispatch.DeviceCommits <= s.Region.Batches {
		t.Errorf("the device committed %d requests in %d launches", s.Dispatch.DeviceCommits, s.Region.Batches)
	}
}

func TestALoopServesWhileTheDeviceHasItsBatch(t *testing.T) {
	o, reached, release := heldDevice(t)
	r := newRig(t, o, Options{Threads: 1})
	sets, get, values := spreadSets("")
	waiting := r.dial()
	waiting.send(sets + get)
	<-reached
	r.dial().exchange("version\r\nverbosity 1\r\n", "VERSION 1.6.18\r\nOK\r\n")
	release()
	waiting.expect(strings.Repeat("STORED\r\n", 64) + values)
}

func TestALongRequestGivesWayToALoneOne(t *testing.T) {
	for name, long := range map[string]string{
		"retrieval": "get" + strings.Repeat(" k", 10_000) + "\r\n",
		"pipeline":  strings.Repeat("mg k q\r\n", 3000),
	} {
		t.Run(name, func(t *testing.T) {
			clock := new(stoppingClock)
			r := newRig(t, cache.Options{Clock: clock}, Options{Threads: 1})
			unix := r.listen("unix", r.Serve)
			greedy, lone := dial(t, unix), dial(t, unix)
			gather(r, clock, map[*client]string{greedy: long, lone: setRequest("k", "")}, func() {})
			lone.expect("STORED\r\n")
			greedy.send("mn\r\n")
			for greedy.line() != "MN" {
			}
			if s := r.Stats(); s.Commands.GetMisses > firstGets+1 || s.Yields == 0 {
				t.Errorf("%d gets ran before the lone set, and the long request gave way %d times", s.Commands.GetMisses, s.Yields)
			}
		})
	}
}

// firstGets is how many gets a new connection has in its first batch. gather adds one.
const firstGets = 16

func TestASlowCommandDoesNotHoldUpItsLoop(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	r := newRig(t, cache.Options{}, Options{Threads: 1, ReloadTLS: func() error {
		close(entered)
		<-release
		return nil
	}})
	slow := r.dial()
	slow.send("refresh_certs\r\nmg k\r\n")
	<-entered
	r.dial().exchange(setRequest("k", "v"), "STORED\r\n")
	close(release)
	slow.expect("OK\r\nHD\r\n")
}

// The cache panics in a shared batch, and again when the first client runs alone.
func TestAPanicInTheCacheSparesTheOtherReaders(t *testing.T) {
	clock := new(stoppingClock)
	r := newRig(t, cache.Options{Clock: clock}, Options{Threads: 1})
	r.wantPanics = 1
	unix, requests := r.listen("unix", r.Serve), make(map[*client]string)
	for range 5 {
		requests[dial(t, unix)] = "mg k\r\n"
	}
	panics := 0
	boom := func() {
		if panics++; panics == 2 {
			clock.hook.Store(nil)
		}
		panic("boom")
	}
	gather(r, clock, requests, func() { clock.hook.Store(&boom) })
	served := 0
	for c := range requests {
		if line, _ := c.in.ReadString('\n'); line == "EN\r\n" {
			served++
		}
	}
	if served != len(requests)-1 {
		t.Errorf("%d of %d clients were served, want all but one", served, len(requests))
	}
}

// wrapped hides its connections' descriptors.
type wrapped struct{ net.Listener }

func (l wrapped) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return struct{ net.Conn }{c}, err
}

func TestAListenerOfItsOwnKind(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	addr := r.listen("tcp", func(l net.Listener) error { return r.ServeOn(wrapped{l}, ListenerOptions{Protocol: ASCII}) })
	c, value := dial(t, addr), pattern(0, mebibyte)
	c.exchange(packet{opcode: 0x0a}.request()+"\r\n", "ERROR\r\nERROR\r\n") // its opcode is a line feed
	c.exchange(setRequest("k", value)+"get k\r\nquit\r\n", "STORED\r\n"+valueReply("k", value)+"END\r\n")
	c.expectClose()
	dial(t, addr).Close()
	eventually(t, "both are gone", func() bool { return r.Stats().TotalConns == 2 && r.Stats().Conns == 0 })
	if err := r.ServeOn(must(net.Listen("tcp", "127.0.0.1:0")), ListenerOptions{Protocol: "udp"}); err == nil {
		t.Error("served an unknown protocol")
	}
}

func TestMemoryLimitChangesWhileServing(t *testing.T) {
	r := newRig(t, cache.Options{Memory: 32 << 20}, Options{})
	c, value := r.dial(), pattern(0, 100_000)
	fill := func() {
		for i := range 250 {
			c.exchange(setRequest(fmt.Sprint(i), value), "STORED\r\n")
		}
	}
	fill()
	c.exchange("cache_memlimit 8\r\n", "OK\r\n")
	expectStats(t, c.stats(""), "limit_maxbytes=8388608")
	eventually(t, "the cache has shrunk", func() bool { return r.cache.Stats().Bytes <= 8<<20 })
	c.exchange("cache_memlimit 32 noreply\r\n", "")
	if fill(); r.cache.Stats().Bytes < 20<<20 {
		t.Errorf("it holds %d bytes after growing again", r.cache.Stats().Bytes)
	}
}

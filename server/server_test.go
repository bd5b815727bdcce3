package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
	"github.com/hetmcached/hetmcached/internal/testrig/testcert"
)

func TestBadOptions(t *testing.T) {
	for want, o := range map[string]Options{
		`"udp"`:          {Protocol: "udp"},
		"-1 connections": {MaxConns: -1},
		`"epoll"`:        {IO: "epoll"},
		"-1 threads":     {Threads: -1},
		"-1 requests":    {RequestsPerTurn: -1},
		"-1ns":           {IdleTimeout: -1},
		"half set up":    {SASL: true},
		"only ascii":     {SASL: true, Authenticate: rightLogin, Protocol: ASCII},
		"only binary":    {TextAuth: true, Authenticate: rightLogin, Protocol: Binary},
	} {
		if _, err := New(nil, o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}

func TestConnectionLimit(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{MaxConns: 2})
	first, second := r.dial(), dial(t, r.listen("unix", r.Serve))
	first.exchange("mn\r\n", "MN\r\n")
	second.exchange("mn\r\n", "MN\r\n")
	third := r.dial()
	third.expect("ERROR Too many open connections\r\n")
	third.expectClose()
	first.send("quit\r\n")
	first.expectClose()
	if s := r.dial().stats(""); s["rejected_connections"] != "1" || s["curr_connections"] != "2" || s["total_connections"] != "3" {
		t.Errorf("stats are %v", s)
	}
}

func TestIdleTimeout(t *testing.T) {
	t.Parallel()
	r := newRig(t, cache.Options{}, Options{IdleTimeout: 2 * time.Second, clock: runningClock(t)})
	busy, idle, midValue := r.dial(), r.dial(), r.dial()
	midValue.send("set k 0 0 100000\r\nabc")
	eventually(t, "both silent clients are closed", func() bool {
		busy.exchange("mn\r\n", "MN\r\n")
		return r.Stats().IdleKicks == 2
	})
	idle.expectClose()
	midValue.expectClose()
	busy.exchange("mn\r\n", "MN\r\n")
}

func TestPanicCostsOneConnection(t *testing.T) {
	core, logs := observer.New(zap.ErrorLevel)
	r := newRig(t, cache.Options{}, Options{Logger: zap.New(core), OnVerbosity: func(int) { panic("boom") }})
	r.wantPanics = 3
	other := r.dial()
	other.exchange(setRequest("k", "v"), "STORED\r\n")
	for range r.wantPanics {
		c := r.dial()
		c.exchange("mg k\r\nverbosity 1\r\nmd k\r\n", "HD\r\n")
		c.expectClose()
	}
	other.exchange("mg k v\r\n", "VA 1\r\nv\r\n")
	if n := logs.FilterMessageSnippet("panicked").Len(); n != int(r.wantPanics) {
		t.Errorf("%d panics were logged", n)
	}
}

// heldDevice returns a cache whose device stops at its first launch until released.
func heldDevice(t *testing.T) (o cache.Options, reached <-chan struct{}, release func()) {
	device := faulty.Wrap(emulator())
	entered, released := make(chan struct{}), make(chan struct{})
	enter, release := sync.OnceFunc(func() { close(entered) }), sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	device.SetHook(func(p faulty.Phase) error {
		if p == faulty.Launch {
			enter()
			<-released
		}
		return nil
	})
	o.Dispatch = dispatch.Options{Device: device, Mode: dispatch.Affinity}
	return o, entered, release
}

// spreadSets are enough sets for some to be at home on the device.
func spreadSets(value string) (requests, gets, replies string) {
	for i := range 64 {
		key := fmt.Sprint("key", i)
		requests, gets, replies = requests+setRequest(key, value+key), gets+" "+key, replies+valueReply(key, value+key)
	}
	return requests, "get" + gets + "\r\n", replies + "END\r\n"
}

func TestConnectionDropsWithRequestsOnTheDevice(t *testing.T) {
	o, reached, release := heldDevice(t)
	r := newRig(t, o, Options{})
	sets, get, values := spreadSets("mine")
	c := r.dial()
	c.send(sets)
	<-reached
	_ = c.Conn.(*net.TCPConn).SetLinger(0)
	c.Close()
	// These would overwrite the dropped connection's buffer, had it been given back.
	for _, other := range r.dialMany(8) {
		other.exchange(strings.Repeat("mn\r\n", 1000), strings.Repeat("MN\r\n", 1000))
	}
	release()
	eventually(t, "the dropped connection is gone", func() bool { return r.Stats().Conns == 8 })
	r.dial().exchange(get, values)
}

func TestShutdownFinishesRequestsInFlight(t *testing.T) {
	o, reached, release := heldDevice(t)
	r := newRig(t, o, Options{clock: runningClock(t)})
	idle, onDevice, midValue, midTransaction := r.dial(), r.dial(), r.dial(), r.dial()
	idle.exchange("mn\r\n", "MN\r\n")
	midValue.exchange("mn\r\nset k 0 0 4\r\nab", "MN\r\n")
	midTransaction.exchange("mn\r\nmulti\r\nma n N0\r\n", "MN\r\n")
	sets, _, _ := spreadSets("")
	onDevice.send(sets)
	<-reached

	done := make(chan error)
	go func() { done <- r.Shutdown(context.Background()) }()
	idle.expectClose()
	if nc, err := net.Dial("tcp", r.addr.String()); err == nil {
		nc.Close()
		t.Error("the listener is still open")
	}
	release()
	midValue.send("cd\r\n")
	midTransaction.send("exec\r\n")
	for c, want := range map[*client]string{onDevice: strings.Repeat("STORED\r\n", 64), midValue: "STORED\r\n", midTransaction: "COMMITTED 1\r\nHD\r\n"} {
		c.expect(want)
		c.expectClose()
	}
	if err := errors.Join(<-done, r.Serve(must(net.Listen("tcp", "127.0.0.1:0")))); err != nil {
		t.Error(err)
	}
}

func TestShutdownOutlastsStalledClients(t *testing.T) {
	t.Parallel()
	cancelled, cancel := context.WithCancel(context.Background())
	cancel()
	for name, ctx := range map[string]context.Context{"patiently": context.Background(), "at once": cancelled} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, cache.Options{}, Options{})
			reader, writer := r.dial(), r.dial()
			reader.exchange(setRequest("big", pattern(0, mebibyte))+strings.Repeat("get big\r\n", 100), "STORED\r\nVALUE")
			writer.exchange("mn\r\nset k 0 0 100000\r\n", "MN\r\n")
			if err := r.Shutdown(ctx); !errors.Is(err, ctx.Err()) {
				t.Errorf("got %v, want %v", err, ctx.Err())
			}
			writer.expectClose()
		})
	}
}

func TestCallbacks(t *testing.T) {
	events := make(chan string, 4)
	var reloads atomic.Int32
	c := newRig(t, cache.Options{}, Options{
		OnShutdown:  func(graceful bool) { events <- fmt.Sprint("shutdown ", graceful) },
		OnVerbosity: func(level int) { events <- fmt.Sprint("verbosity ", level) },
		ReloadTLS: func() error {
			if reloads.Add(1) == 1 {
				return errors.New("bad\r\nkey")
			}
			return nil
		},
	}).dial()
	c.exchange("refresh_certs\r\nrefresh_certs\r\n", "SERVER_ERROR bad key\r\nOK\r\n")
	c.exchange("verbosity 9\r\nshutdown now\r\nshutdown graceful\r\n", "OK\r\nCLIENT_ERROR invalid shutdown mode\r\n")
	c.expectClose()
	if got := <-events + ", " + <-events; got != "verbosity 2, shutdown true" {
		t.Errorf("callbacks saw %s", got)
	}
}

func TestSecretsStayOutOfLogsAndStats(t *testing.T) {
	core, logs := observer.New(zap.DebugLevel)
	c := newRig(t, cache.Options{}, Options{Logger: zap.New(core), TextAuth: true, Authenticate: rightLogin}).dial()
	c.exchange(setRequest("x", "sesame ann")+setRequest("x", "ann open sesame"), "CLIENT_ERROR authentication failure\r\nSTORED\r\n")
	general := c.stats("")
	if seen := fmt.Sprint(logs.All(), general, c.stats("settings"), c.stats("hotkeys")); strings.Contains(seen, "sesame") {
		t.Errorf("the password shows in %s", seen)
	}
	if general["auth_cmds"] != "2" || general["auth_errors"] != "1" || general["curr_items"] != "0" || logs.FilterMessage("login refused").Len() != 1 {
		t.Errorf("%d log lines, and stats %v", logs.Len(), general)
	}
}

func TestTLS(t *testing.T) {
	authority := testcert.New(t, "authority", nil)
	serverConfig := &tls.Config{Certificates: []tls.Certificate{testcert.New(t, "server", authority).Pair}}
	clientConfig := &tls.Config{RootCAs: authority.Pool(), ServerName: "127.0.0.1"}
	r := newRig(t, cache.Options{}, Options{TLS: serverConfig})
	addr := r.listen("unix", r.ServeTLS)
	connect := func() *client { return newClient(t, tls.Client(dial(t, addr).Conn, clientConfig)) }

	plain := dial(t, addr)
	plain.send("version\r\n")
	eventually(t, "the plain client is refused", func() bool { return r.Stats().TLSErrors == 1 })

	c := connect()
	var value string
	for _, size := range []int{1, 1000, 1024, 20_000, mebibyte} {
		value = pattern(size, size)
		c.exchange(setRequest("k", value)+"get k\r\n", "STORED\r\n"+valueReply("k", value)+"END\r\n")
	}
	var slow []*client
	for range 7 {
		slow = append(slow, connect())
		slow[len(slow)-1].exchange("get k\r\n", "V")
	}
	c.exchange("delete k\r\n"+strings.Repeat("mg absent q\r\n", 20_000)+"mn\r\n", "DELETED\r\nMN\r\n")
	for _, c := range slow {
		c.expect(valueReply("k", value)[1:] + "END\r\n")
	}

	dial(t, addr) // never starts its handshake, and must not hold up the shutdown
	if err := r.Shutdown(context.Background()); err != nil {
		t.Error(err)
	}
	c.expectClose()
	if err := newRig(t, cache.Options{}, Options{}).ServeTLS(must(net.Listen("tcp", "127.0.0.1:0"))); err == nil {
		t.Error("served TLS without a configuration")
	}
}

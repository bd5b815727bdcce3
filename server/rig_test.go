package server

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/server/internal/loop"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// patience only keeps a broken test from hanging; nothing is timed against it.
const patience = 60 * time.Second

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func emulator() hetm.Device { return must(devices.NewEmulator(devices.EmulatorOptions{})) }

// eachMode runs test without a device, and with one in every dispatch mode.
func eachMode(t *testing.T, test func(t *testing.T, o cache.Options)) {
	t.Run("none", func(t *testing.T) { test(t, cache.Options{}) })
	for _, mode := range []dispatch.Mode{dispatch.Adaptive, dispatch.Affinity, dispatch.Shared} {
		t.Run(string(mode), func(t *testing.T) {
			test(t, cache.Options{Dispatch: dispatch.Options{Device: emulator(), Mode: mode, MinBatch: 2}})
		})
	}
}

type manualClock struct{ elapsed atomic.Int64 }

func (c *manualClock) Elapsed() time.Duration { return time.Duration(c.elapsed.Load()) }
func (c *manualClock) Wall() time.Time        { return time.Unix(2e9, 0).Add(c.Elapsed()) }

// runningClock leaves out the time for which the process was stalled. A test's
// clients stall with it, and a server that timed them on the wall clock would be
// right to drop them.
func runningClock(t testing.TB) func() time.Duration {
	const beat, longestStep = 5 * time.Millisecond, 50 * time.Millisecond
	var (
		mu      sync.Mutex
		elapsed time.Duration
		last    = time.Now()
	)
	read := func() time.Duration {
		mu.Lock()
		defer mu.Unlock()
		now := time.Now()
		elapsed, last = elapsed+min(now.Sub(last), longestStep), now
		return elapsed
	}
	var ended atomic.Bool
	t.Cleanup(func() { ended.Store(true) })
	go func() {
		for ; !ended.Load(); time.Sleep(beat) {
			read()
		}
	}()
	return read
}

// rig is a server on loopback that must end with nothing leaked and its cache intact.
type rig struct {
	*Server
	t          testing.TB
	addr       net.Addr
	wantPanics uint64
}

func newRig(t testing.TB, co cache.Options, o Options) *rig {
	t.Helper()
	co.Region.DeviceTimeout = patience // a device whose thread gets no core has not hung
	c := must(cache.New(co))
	o.IO, o.Threads = testIO, cmp.Or(o.Threads, 2)
	r := &rig{Server: must(New(c, o)), t: t}
	r.addr = r.listen("tcp", r.Serve)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := errors.Join(r.Shutdown(ctx), c.Check(), c.Close()); err != nil {
			t.Error(err)
		}
		if s := r.Stats(); s.Conns != 0 || s.BufferBytes != 0 || s.Panics != r.wantPanics {
			t.Errorf("left with %d connections, %d buffer bytes and %d panics", s.Conns, s.BufferBytes, s.Panics)
		}
		if t.Failed() {
			t.Log("this was with -io", testIO)
		}
	})
	return r
}

// socketPath is short enough for a Unix socket, which t.TempDir may not be.
func socketPath(t testing.TB) string {
	dir := must(os.MkdirTemp("", "hetm"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func (r *rig) listen(network string, serve func(net.Listener) error) net.Addr {
	address := "127.0.0.1:0"
	if network == "unix" {
		address = socketPath(r.t)
	}
	l := must(net.Listen(network, address))
	go func() { _ = serve(l) }()
	return l.Addr()
}

func (r *rig) dial() *client { return dial(r.t, r.addr) }

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// client is a connection to a server. A failure ends the calling goroutine.
type client struct {
	net.Conn
	t  testing.TB
	in *bufio.Reader
}

func dial(t testing.TB, addr net.Addr) *client {
	return newClient(t, must(net.Dial(addr.Network(), addr.String())))
}

func newClient(t testing.TB, nc net.Conn) *client {
	t.Cleanup(func() { _ = nc.Close() })
	_ = nc.SetDeadline(time.Now().Add(patience))
	return &client{Conn: nc, t: t, in: bufio.NewReaderSize(nc, 1024)}
}

func (c *client) failf(format string, args ...any) {
	c.t.Helper()
	c.t.Fatalf(format, args...)
}

func (c *client) send(s string) {
	c.t.Helper()
	if _, err := io.WriteString(c, s); err != nil {
		c.failf("send: %v", err)
	}
}

func (c *client) take(n int) string {
	c.t.Helper()
	p := make([]byte, n)
	if got, err := io.ReadFull(c.in, p); err != nil {
		c.failf("after %.200q: %v", p[:got], err)
	}
	return string(p)
}

func (c *client) line() string {
	c.t.Helper()
	line, err := c.in.ReadString('\n')
	if err != nil {
		c.failf("after %.200q: %v", line, err)
	}
	return strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")
}

func (c *client) expect(want string) {
	c.t.Helper()
	if got := c.take(len(want)); got != want {
		c.failf("got %.200q, want %.200q", got, want)
	}
}

func (c *client) exchange(request, want string) {
	c.t.Helper()
	c.send(request)
	c.expect(want)
}

func (c *client) expectClose() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || err != nil && !errors.Is(err, syscall.ECONNRESET) {
		c.failf("got %.200q and %v, want the connection closed", rest, err)
	}
}

func (c *client) stats(group string) map[string]string {
	c.t.Helper()
	c.send("stats " + group + "\r\n")
	stats := make(map[string]string)
	for line := c.line(); line != "END"; line = c.line() {
		fields := strings.Split(line, " ")
		if len(fields) != 3 || fields[0] != "STAT" || stats[fields[1]] != "" {
			c.failf("bad or repeated statistic %q", line)
		}
		stats[fields[1]] = fields[2]
	}
	return stats
}

// pattern is a value in which any misplaced byte shows.
func pattern(seed, size int) string {
	var b []byte
	for i := 0; len(b) < size; i++ {
		b = append(strconv.AppendInt(b, int64(seed*1_000_003+i), 36), ',')
	}
	return string(b[:size])
}

func setRequest(key, value string) string {
	return fmt.Sprintf("set %s 0 0 %d\r\n%s\r\n", key, len(value), value)
}

func valueReply(key, value string) string {
	return fmt.Sprintf("VALUE %s 0 %d\r\n%s\r\n", key, len(value), value)
}

const magicRequest, magicResponse, headerSize = 0x80, 0x81, 24

// packet is a binary request or response.
type packet struct {
	opcode             byte
	status             uint16
	opaque             uint32
	cas                uint64
	extras, key, value string
}

func (p packet) encode(magic byte) string {
	b := binary.BigEndian.AppendUint16([]byte{magic, p.opcode}, uint16(len(p.key)))
	b = binary.BigEndian.AppendUint16(append(b, byte(len(p.extras)), 0), p.status)
	b = binary.BigEndian.AppendUint32(b, uint32(len(p.extras)+len(p.key)+len(p.value)))
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(b, p.opaque), p.cas)
	return string(b) + p.extras + p.key + p.value
}

func (p packet) request() string  { return p.encode(magicRequest) }
func (p packet) response() string { return p.encode(magicResponse) }

func (c *client) packet() packet {
	c.t.Helper()
	h := []byte(c.take(headerSize))
	if h[0] != magicResponse {
		c.failf("response header %q", h)
	}
	p := packet{opcode: h[1], status: binary.BigEndian.Uint16(h[6:]), opaque: binary.BigEndian.Uint32(h[12:]), cas: binary.BigEndian.Uint64(h[16:])}
	p.extras, p.key = c.take(int(h[4])), c.take(int(binary.BigEndian.Uint16(h[2:])))
	p.value = c.take(int(binary.BigEndian.Uint32(h[8:])) - len(p.extras) - len(p.key))
	return p
}

// scripted is a connection whose reads end exactly where a test says. It has a
// loop of its own, which runs only inside feed.
type scripted struct {
	loop   *loop.Loop
	client *transport.Socket
	output bytes.Buffer
	closed bool
	piece  []byte
}

func (s *Server) scripted() *scripted {
	var ends [2]*transport.Socket
	for i, fd := range must(syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)) {
		file := os.NewFile(uintptr(fd), "scripted")
		ends[i] = must(transport.Adopt(must(net.FileConn(file))))
		file.Close()
	}
	sc := &scripted{loop: must(loop.Open(s.shared, s.meters[0])), client: ends[0], piece: make([]byte, 8<<10)}
	peer := &net.UnixAddr{Net: "unix"}
	sc.loop.Add(s.register(peer, &listener{Listener: nameless{}, ListenerOptions: ListenerOptions{Protocol: s.opts.Protocol}}), ends[1])
	return sc
}

type nameless struct{ net.Listener }

func (nameless) Addr() net.Addr { return &net.UnixAddr{Net: "unix"} }

func (s *scripted) feed(p []byte) {
	for busy := true; busy && !s.closed; {
		if len(p) > 0 {
			n, _ := s.client.Write(p) // the read below meets any error too
			p = p[n:]
		}
		s.loop.Settle()
		for busy = len(p) > 0; ; busy = true {
			n, err := s.client.Read(s.piece)
			if s.closed = err != nil; n == 0 {
				break
			}
			s.output.Write(s.piece[:n])
		}
	}
}

func (s *scripted) close() {
	s.client.Close()
	s.loop.Settle()
	s.loop.Enter(loop.Stopped)
	s.loop.Settle()
}

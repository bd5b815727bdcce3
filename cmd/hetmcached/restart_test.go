package main

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"github.com/hetmcached/hetmcached/internal/snapshot"
	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

// metaNumber asks for one numeric flag of an item.
func metaNumber(t *testing.T, c *e2e.Conn, key, flag string) uint64 {
	t.Helper()
	line := c.Ask("mg " + key + " " + flag)
	n, err := strconv.ParseUint(strings.TrimPrefix(line, "HD "+flag), 10, 64)
	if err != nil {
		t.Fatalf("mg %s %s was answered %q", key, flag, line)
	}
	return n
}

func fill(c *e2e.Conn, items, size int) {
	var sets bytes.Buffer
	for i := range items {
		fmt.Fprintf(&sets, "set fill%d %d 0 %d noreply\r\n%0*d\r\n", i, i, size, size, i)
	}
	c.Expect(sets.String()+"mn", "MN")
}

// savedFile returns a snapshot in which k is "old".
func savedFile(t *testing.T) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "snapshot")
	s := e2e.Start(t, "-e", file)
	e2e.Dial(t, s.Addr).Expect("set k 0 0 3\r\nold", "STORED")
	s.Stop(syscall.SIGTERM)
	return file
}

func TestWarmRestartUnderOtherSettings(t *testing.T) {
	file := filepath.Join(t.TempDir(), "snapshot")
	s := e2e.Start(t, "-e", file, "--dispatch", "affinity")
	c := e2e.Dial(t, s.Addr)
	fill(c, 2000, 100)
	c.Expect("set timed 4294967295 1000 1\r\nv", "STORED")
	c.Expect("set stale 0 0 1\r\nv", "STORED")
	c.Expect("md stale I", "HD")
	c.Expect("mg stale", "HD")
	c.Expect("set large 0 0 1048576\r\n"+strings.Repeat("v", 1<<20), "STORED")
	c.Expect("set deleted 0 0 1\r\nv", "STORED")
	cas, lastCAS := metaNumber(t, c, "timed", "c"), metaNumber(t, c, "deleted", "c")
	c.Expect("delete deleted", "DELETED")

	for _, next := range []struct {
		sig   os.Signal
		flags string
	}{{syscall.SIGUSR1, "-m 16 --device none"}, {syscall.SIGTERM, "-m 200 --dispatch affinity"}, {syscall.SIGINT, ""}} {
		s.Stop(next.sig)
		if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
			t.Fatalf("saved as %v, %v", info, err)
		}
		s = e2e.Start(t, append(strings.Fields(next.flags), "-e", file)...)
		c = e2e.Dial(t, s.Addr)
		for i := 0; i < 2000; i += 37 {
			c.Expect(fmt.Sprintf("mg fill%d f t v", i), fmt.Sprintf("VA 100 f%d t-1", i))
			c.Expect("", fmt.Sprintf("%0100d", i))
		}
		c.Expect("mg timed f c", fmt.Sprintf("HD f4294967295 c%d", cas))
		c.Expect("mg large s", "HD s1048576")
		c.Expect("mg deleted", "EN")
		if line := c.Ask("mg stale"); !strings.Contains(line, " X") || !strings.Contains(line, " Z") {
			t.Errorf("the stale item is now %q", line)
		}
		if ttl := metaNumber(t, c, "timed", "t"); ttl > 1000 || ttl < 800 {
			t.Errorf("%d seconds are left of 1000", ttl)
		}
		if items := c.Stats("")["curr_items"]; items != "2003" {
			t.Errorf("%s items", items)
		}
	}
	c.Expect("set deleted 0 0 1\r\nv", "STORED")
	if fresh := metaNumber(t, c, "deleted", "c"); fresh <= lastCAS {
		t.Errorf("CAS value %d follows %d", fresh, lastCAS)
	}
}

func TestRestartIntoLessMemory(t *testing.T) {
	file := filepath.Join(t.TempDir(), "snapshot")
	s := e2e.Start(t, "-e", file)
	c := e2e.Dial(t, s.Addr)
	fill(c, 5000, 1000)
	c.Expect("set large 0 0 5000\r\n"+strings.Repeat("v", 5000), "STORED")
	s.Stop(syscall.SIGTERM)

	s = e2e.Start(t, "-e", file, "-m", "2", "-I", "2k")
	c = e2e.Dial(t, s.Addr)
	c.Expect("mg large", "EN")
	held, _ := strconv.Atoi(c.Stats("")["curr_items"])
	if line := s.Await("starting warm"); held < 1000 || !strings.Contains(line, fmt.Sprintf(`"did_not_fit":%d`, 5001-held)) {
		t.Errorf("%d items are held after: %s", held, line)
	}
}

func TestVersion1SnapshotLoads(t *testing.T) {
	s := e2e.Start(t, "-e", e2e.File(t, "snapshot", e2e.Read(t, "../../internal/snapshot/testdata/v1.snapshot")))
	c := e2e.Dial(t, s.Addr)
	c.Expect("mg greeting h c f v", "VA 5 h1 c7 f3735928559")
	c.Expect("", "hello")
	c.Expect("mg empty s", "HD s0")
	c.Expect("mg expired", "EN")
}

func TestDelayedFlushOutlivesARestart(t *testing.T) {
	t.Parallel()
	file := savedFile(t)
	// flushAt reads the file's delayed flush, and replaces it with next.
	flushAt := func(next time.Time) time.Time {
		f, err := snapshot.Open(file)
		must(t, err)
		defer f.Close()
		_, err = f.Save(snapshot.Header{FlushAt: next}, slices.Values([]snapshot.Item{{Key: []byte("k"), CAS: 1}}))
		must(t, err)
		return f.Header.FlushAt
	}
	s := e2e.Start(t, "-e", file)
	due := time.Now().Add(time.Hour)
	e2e.Dial(t, s.Addr).Expect(fmt.Sprint("flush_all ", due.Unix()), "OK")
	s.Stop(syscall.SIGTERM)
	s = e2e.Start(t, "-e", file)
	e2e.Dial(t, s.Addr).Expect("mg k", "HD")
	s.Stop(syscall.SIGTERM)
	if got := flushAt(time.Now().Add(-time.Second)); got.Sub(due).Abs() > 3*time.Second {
		t.Errorf("a flush due at %v was saved as due at %v", due, got)
	}

	s = e2e.Start(t, "-e", file)
	e2e.Dial(t, s.Addr).Expect("mg k", "EN")
	s.Stop(syscall.SIGTERM)

	flushAt(time.Now().Add(2 * time.Second))
	c := e2e.Dial(t, e2e.Start(t, "-e", file).Addr)
	e2e.Eventually(t, "the flush", func() bool { return c.Ask("mg k") == "EN" })
}

func TestSnapshotPastItsAgeIsNotLoaded(t *testing.T) {
	for _, tc := range []struct {
		age         time.Duration
		limit, want string
	}{{time.Hour, "2h", "HD"}, {time.Hour, "15m", "EN"}, {-time.Hour, "15m", "EN"}, {8 * 24 * time.Hour, "7d", "EN"}, {8 * 24 * time.Hour, "0", "HD"}} {
		file := filepath.Join(t.TempDir(), "snapshot")
		f, err := snapshot.Open(file)
		must(t, err)
		_, err = f.Save(snapshot.Header{SavedAt: time.Now().Add(-tc.age), LastCAS: 1000}, slices.Values([]snapshot.Item{{Key: []byte("k"), CAS: 1}}))
		must(t, errors.Join(err, f.Close()))
		s := e2e.Start(t, "-e", file, "--snapshot-max-age", tc.limit)
		c := e2e.Dial(t, s.Addr)
		c.Expect("mg k", tc.want)
		c.Expect("set k 0 0 1\r\nv", "STORED")
		if strings.Contains(s.Output(), "older than") != (tc.want == "EN") || metaNumber(t, c, "k", "c") <= 1000 {
			t.Errorf("%+v: the log is wrong, or a CAS value was used again", tc)
		}
	}
}

// The start is held inside the load by the log line that ends it.
func TestClientsAreRefusedWhileLoading(t *testing.T) {
	file, addr, socket := savedFile(t), e2e.FreeAddr(t), filepath.Join(shortDir(t), "socket")
	for network, args := range map[string][]string{"tcp": {"-l", addr}, "unix": {"-s", socket}} {
		c, err := parseConfig(append(args, "-e", file, "--metrics-addr", "127.0.0.1:0"))
		must(t, err)
		n, loading, proceed, exited := newNode(c), make(chan struct{}), make(chan struct{}), make(chan error, 1)
		core, _ := observer.New(zap.InfoLevel)
		n.log = zap.New(core, zap.Hooks(func(e zapcore.Entry) error {
			if e.Message == "starting warm" {
				close(loading)
				<-proceed
			}
			return nil
		}))
		go func() { exited <- n.live() }()
		select {
		case <-loading:
		case err := <-exited:
			t.Fatal(err)
		}
		// Only Linux refuses at once; other systems leave the attempt unanswered.
		timeout := time.Second
		if runtime.GOOS == "linux" {
			timeout = e2e.Patience
		}
		if _, err := net.DialTimeout(network, args[1], timeout); err == nil || os.IsTimeout(err) && runtime.GOOS == "linux" {
			t.Errorf("connecting over %s during the load: %v", network, err)
		}
		for path, want := range map[string]int{"/healthz": http.StatusOK, "/readyz": http.StatusServiceUnavailable} {
			if status, _ := e2e.Get(t, "http://"+n.monitor.addr()+path); status != want {
				t.Errorf("%s during the load: %d", path, status)
			}
		}
		if network == "tcp" {
			refuses(t, "address already in use", args...)
		}
		close(proceed)
		e2e.Eventually(t, "readiness", func() bool { return n.ready() == nil })
		e2e.Dial(t, args[1]).Expect("mg k", "HD")
		n.stops <- syscall.SIGTERM
		must(t, <-exited)
	}
}

func TestTakenAddressIsLearntOfBeforeTheFileIsTouched(t *testing.T) {
	file, socket := filepath.Join(t.TempDir(), "snapshot"), filepath.Join(shortDir(t), "socket")
	running := e2e.Start(t, "-l", e2e.FreeAddr(t))
	e2e.Start(t, "-s", socket)
	refuses(t, "address already in use", "-e", file, "-l", running.Addr)
	refuses(t, "in use by another server", "-e", file, "-s", socket)
	if !absent(file) {
		t.Error("the file was opened")
	}
	// Connections that are still closing do not count as taking the port.
	e2e.Dial(t, running.Addr).Expect("mn", "MN")
	running.Stop(syscall.SIGTERM)
	e2e.Dial(t, e2e.Start(t, "-l", running.Addr).Addr).Expect("mn", "MN")
}

func TestColdAfterKill(t *testing.T) {
	file := savedFile(t)
	s := e2e.Start(t, "-e", file)
	c := e2e.Dial(t, s.Addr)
	c.Expect("mg k", "HD")
	c.Expect("set k 0 0 3\r\nnew", "STORED")
	s.Signal(syscall.SIGKILL)
	s.Wait()
	s = e2e.Start(t, "-e", file)
	s.Await("did not stop cleanly")
	e2e.Dial(t, s.Addr).Expect("mg k", "EN")
}

func TestTruncatedFileStartsCold(t *testing.T) {
	file := savedFile(t)
	e2e.Write(t, file, e2e.Read(t, file)[:len(e2e.Read(t, file))-1])
	s := e2e.Start(t, "-e", file)
	s.Await("truncated")
	e2e.Dial(t, s.Addr).Expect("mg k", "EN")
}

func TestFailedStartsLeaveTheFileAlone(t *testing.T) {
	foreign := e2e.File(t, "notes", "precious")
	refuses(t, "not a hetmcached snapshot", "-e", foreign)
	if e2e.Read(t, foreign) != "precious" {
		t.Error("a foreign file was overwritten")
	}
	refuses(t, "no such file", "-e", filepath.Join(t.TempDir(), "missing", "snapshot"))

	file := savedFile(t)
	refuses(t, "power of two", "-e", file, "--granule", "100")
	s := e2e.Start(t, "-e", file)
	refuses(t, "in use by another server", "-e", file)
	e2e.Dial(t, s.Addr).Expect("mg k", "HD")
	s.Stop(syscall.SIGTERM)
}

// A limit on file size fails the same write that a full disk does, and needs no root.
func TestFullDiskIsReported(t *testing.T) {
	file := savedFile(t)
	s := e2e.Serve(t, underLimit(t, "-f 64", "-e", file))
	c := e2e.Dial(t, s.Addr)
	c.Expect("set k 0 0 3\r\nnew", "STORED")
	fill(c, 1000, 1000)
	s.Signal(syscall.SIGTERM)
	if status := s.Wait(); status != exitFailure || !strings.Contains(s.Output(), "was not saved") || !absent(file+".partial") {
		t.Errorf("status %d", status)
	}
	e2e.Dial(t, e2e.Start(t, "-e", file).Addr).Expect("mg k", "EN")
}

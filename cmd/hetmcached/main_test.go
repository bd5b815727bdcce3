package main

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

func TestMain(m *testing.M) { e2e.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// refuses requires the start to fail with a message that contains want.
func refuses(t *testing.T, want string, args ...string) {
	t.Helper()
	p := e2e.Launch(t, e2e.Command(t, args...))
	if status := p.Wait(); status <= 0 || !strings.Contains(p.Output(), want) || strings.Contains(p.Output(), "goroutine ") {
		t.Errorf("%q: status %d, want a failure with %q", args, status, want)
	}
}

func useEveryCommand(t *testing.T, c *memcache.Client) {
	t.Helper()
	expect := func(got, want error) {
		t.Helper()
		if !errors.Is(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	item := func(key, value string) *memcache.Item {
		return &memcache.Item{Key: key, Value: []byte(value), Flags: 1<<32 - 1}
	}
	must(t, c.Ping())
	expect(c.Replace(item("k", "x")), memcache.ErrNotStored)
	must(t, c.Add(item("k", "2")))
	expect(c.Add(item("k", "x")), memcache.ErrNotStored)
	must(t, c.Append(item("k", "3")))
	must(t, c.Prepend(item("k", "1")))
	if n, err := c.Increment("k", 7); n != 130 {
		t.Fatalf("incr gave %d, %v", n, err)
	}
	if n, err := c.Decrement("k", 1000); n != 0 || err != nil {
		t.Fatalf("decr gave %d, %v", n, err)
	}
	got, err := c.Get("k")
	must(t, err)
	must(t, c.CompareAndSwap(got))
	expect(c.CompareAndSwap(got), memcache.ErrCASConflict)
	must(t, c.Touch("k", -1))
	expect(c.Delete("k"), memcache.ErrCacheMiss)

	want := map[string]string{"empty": "", strings.Repeat("k", 250): strings.Repeat("v", 1<<20)}
	keys := []string{"absent"}
	for i := range 200 {
		want["key"+strconv.Itoa(i)] = strings.Repeat("\r\n", i)
	}
	for key, value := range want {
		must(t, c.Set(item(key, value)))
		keys = append(keys, key)
	}
	found, err := c.GetMulti(keys)
	must(t, err)
	for key, value := range want {
		if it := found[key]; it == nil || string(it.Value) != value || it.Flags != 1<<32-1 || len(found) != len(want) {
			t.Fatalf("%.20s came back wrong, among %d of %d keys", key, len(found), len(want))
		}
	}
	must(t, c.FlushAll())
	expect(c.Delete("empty"), memcache.ErrCacheMiss)
}

func TestServesGomemcache(t *testing.T) {
	for _, flags := range []string{
		"",
		"--device none -t 1",
		"--dispatch shared --cpu-tm tl2 --retries 2 --max-batch 16 --min-batch 2",
		"--dispatch affinity",
		"--dispatch affinity --conflict-policy favor-device --cpu-tm tinystm --variant basic --granule 1k --log-chunk 4k",
		"--dispatch affinity --conflict-policy most-commits --device-tm redux --device-threads 2 --bus pcie --round-length 2ms",
	} {
		t.Run(flags, func(t *testing.T) {
			s := e2e.Start(t, strings.Fields(flags)...)
			useEveryCommand(t, e2e.Client(t, s.Addr))
			stats, series := e2e.Dial(t, s.Addr).Stats("hetm"), s.Scrape()
			for _, name := range []string{"cpu_commits", "device_commits", "rounds", "rounds_aborted", "cpu_steals", "device_steals"} {
				if _, err := strconv.ParseUint(stats[name], 10, 64); err != nil {
					t.Errorf("stats hetm: %s: %v", name, err)
				}
			}
			cpu, device := series[`hetm_commits_total{side="cpu"}`], series[`hetm_commits_total{side="device"}`]
			if fmt.Sprint(cpu, device) != stats["cpu_commits"]+" "+stats["device_commits"] {
				t.Errorf("/metrics has %v and %v commits, and stats hetm has %v", cpu, device, stats)
			}
			if share := device / (cpu + device); strings.Contains(flags, "affinity") && (share < 0.25 || share > 0.75) ||
				strings.Contains(flags, "none") && device > 0 {
				t.Errorf("the device committed %.0f operations and the CPU %.0f", device, cpu)
			}
			s.Stop(syscall.SIGTERM)
		})
	}
}

func TestFlagsReachTheServer(t *testing.T) {
	s := e2e.Start(t, strings.Fields("-m8 -m16 -I 2m -t3 -c50 -R7 -b33 -M -C -F -X -A -vv -B ascii --eviction lru -W -D/ -o idle_timeout=600")...)
	c := e2e.Dial(t, s.Addr)
	settings := c.Stats("settings")
	for name, want := range map[string]string{
		"maxbytes": "16777216", "item_size_max": "2097152", "num_threads": "3", "maxconns": "50", "reqs_per_event": "7",
		"tcp_backlog": "33", "evictions": "off", "cas_enabled": "no", "flush_enabled": "no", "dump_enabled": "no",
		"verbosity": "2", "binding_protocol": "ascii", "idle_timeout": "600", "device": "emulated", "dispatch": "adaptive",
		"eviction_order": "lru", "stat_key_prefix": "/", "detail_enabled": "yes",
	} {
		if settings[name] != want {
			t.Errorf("%s is %q, want %q", name, settings[name], want)
		}
	}
	c.Expect("flush_all", "CLIENT_ERROR")
	c.Expect("watch", "CLIENT_ERROR")
	set := func(i int) string {
		return fmt.Sprintf("set k%d 0 0 1500000\r\n%s", i, bytes.Repeat([]byte("v"), 1500000))
	}
	c.Expect(set(0), "STORED")
	for i := 1; !strings.HasPrefix(c.Ask(set(i)), "SERVER_ERROR out of memory"); i++ {
		if i == 12 {
			t.Fatal("-M let the cache pass its size")
		}
	}
	c.Expect("mg k0 s", "HD s1500000")
	if refused := s.Scrape()[`memcached_slab_items_outofmemory_total{slab="1"}`]; refused != 1 {
		t.Errorf("the memcached mixin's alert sees %v refusals", refused)
	}
	c.Ask("shutdown")
	if status := s.Wait(); status != 0 {
		t.Errorf("status %d after the shutdown command", status)
	}
}

func TestSmallestAndLargeMemory(t *testing.T) {
	for _, megabytes := range []int{2, 5000} {
		s := e2e.Start(t, "-m", strconv.Itoa(megabytes), "--dispatch", "affinity")
		c := e2e.Dial(t, s.Addr)
		for i := range 20 {
			c.Expect(fmt.Sprintf("set k%d 0 0 1\r\nv", i), "STORED")
			c.Expect(fmt.Sprintf("mg k%d s", i), "HD s1")
		}
		if got := c.Stats("")["limit_maxbytes"]; got != strconv.Itoa(megabytes<<20) {
			t.Errorf("-m %d gave a limit of %s", megabytes, got)
		}
		s.Stop(syscall.SIGTERM)
	}
}

func TestStopFinishesARequestInFlight(t *testing.T) {
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR1} {
		s := e2e.Start(t)
		idle, busy := e2e.Dial(t, s.Addr), e2e.Dial(t, s.Addr)
		idle.Expect("version", "VERSION 1.6.")
		// SIGHUP has nothing to reload here, and must not end the process.
		s.Signal(syscall.SIGHUP)
		busy.Expect("version\r\nset k 0 0 7\r\nab", "VERSION")
		s.Signal(sig)
		if line := idle.Ask(""); line != "" {
			t.Errorf("an idle connection was sent %q", line)
		}
		for path, want := range map[string]int{"/healthz": http.StatusOK, "/readyz": http.StatusServiceUnavailable} {
			if status, _ := e2e.Get(t, "http://"+s.Metrics+path); status != want {
				t.Errorf("%s while stopping: %d", path, status)
			}
		}
		busy.Expect("cde", "STORED")
		if status := s.Wait(); status != 0 {
			t.Errorf("status %d after %v", status, sig)
		}
	}
}

func TestStalledClientCannotHoldUpAStop(t *testing.T) {
	t.Parallel()
	s := e2e.Start(t)
	e2e.Dial(t, s.Addr).Expect("version\r\nset k 0 0 100\r\nab", "VERSION")
	s.Stop(syscall.SIGTERM)
}

func TestInformationalFlags(t *testing.T) {
	for flag, want := range map[string]string{
		"-V": "hetmcached ", "-h": "\nSecurity:\n", "--help": "idle_timeout=SECONDS", "-i": "go.uber.org/zap", "--list-devices": "--device opencl",
	} {
		if output, err := exec.Command(e2e.Binary(t), flag).Output(); err != nil || !strings.Contains(string(output), want) {
			t.Errorf("%s printed %q, %v", flag, output, err)
		}
	}
}

func TestCheckDeviceFailsWithoutItsDevice(t *testing.T) {
	output, err := exec.Command(e2e.Binary(t), "--check-device", "--device", "opencl").Output()
	if err == nil || !strings.Contains(string(output), "FAILED    this build has no OpenCL") {
		t.Errorf("printed %q, %v", output, err)
	}
}

func TestRefusedStarts(t *testing.T) {
	running := e2e.Start(t)
	_, port, _ := net.SplitHostPort(running.Addr)
	refuses(t, "address already in use", "-p", port)
	refuses(t, "--metrics-addr", "--metrics-addr", running.Metrics)
	refuses(t, "-tags opencl", "--device", "opencl")
	refuses(t, "power of two", "--granule", "100")
	refuses(t, "nothing to check", "--check-device", "--device", "none")
	refuses(t, "UDP is not supported", "-U", "11211")
	refuses(t, "--help", "--frobnicate")
}

func TestLogs(t *testing.T) {
	s := e2e.Start(t, strings.Fields("-f 1.1 -n 72 -L -o modern,hashpower=20 --device none --bus pcie")...)
	const want = `["--bus","--slab-growth-factor","--slab-min-size","--enable-largepages","-o modern","-o hashpower"]`
	if line := s.Await("ignoring"); !strings.Contains(line, want) || strings.Count(s.Output(), "ignoring") != 1 {
		t.Errorf("want one line with %s", want)
	}
	if strings.Contains(s.Output(), "beyond loopback") {
		t.Error("a loopback listener was warned about")
	}
	e2e.Dial(t, s.Addr).Expect("verbosity 1", "OK")
	loud := e2e.Dial(t, s.Addr).LocalAddr().String()
	if line := s.Await("new connection"); !strings.Contains(line, loud) {
		t.Errorf("logged before verbosity was raised: %s", line)
	}
	console := e2e.Launch(t, e2e.Command(t, "--log-format", "console"))
	console.Await("\tINFO\tserving\t")
}

func TestLosingTheLogReaderIsHarmless(t *testing.T) {
	addr := e2e.FreeAddr(t)
	r, w, err := os.Pipe()
	must(t, err)
	r.Close()
	defer w.Close()
	cmd := e2e.Command(t, "-l", addr)
	cmd.Stderr = w
	must(t, cmd.Start())
	defer cmd.Process.Kill() //nolint:errcheck // it has normally exited by then
	e2e.Eventually(t, "an answer", func() bool { return e2e.Client(t, addr).Ping() == nil })
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	must(t, cmd.Wait())
}

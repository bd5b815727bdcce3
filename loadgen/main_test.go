package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
	"github.com/hetmcached/hetmcached/loadgen/internal/compare"
	"github.com/hetmcached/hetmcached/loadgen/internal/replay"
	"github.com/hetmcached/hetmcached/loadgen/internal/testserver"
)

const actAsMain = "LOADGEN_TEST_ACT_AS_MAIN"

// TestMain lets the test binary stand in for loadgen, so that tests see real
// exit statuses and signals, and compare can start its null responder.
func TestMain(m *testing.M) {
	if os.Getenv(actAsMain) != "" {
		main()
	}
	os.Exit(m.Run())
}

func loadgenCommand(t *testing.T, args string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], strings.Fields(args)...)
	cmd.Env = append(os.Environ(), actAsMain+"=1", "GORACE=atexit_sleep_ms=0")
	return cmd
}

func runLoadgen(t *testing.T, wantStatus int, stdin, args string) (stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	cmd := loadgenCommand(t, args)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &out, &errs
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != wantStatus {
		t.Fatalf("loadgen %s: %v, want status %d\n%s%s", args, err, wantStatus, &out, &errs)
	}
	return out.String(), errs.String()
}

func decodeJSON[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

func TestRunPrintsJSON(t *testing.T) {
	stdout, _ := runLoadgen(t, 0, "", "run --preset cluster52 --keys 500 -c 2 --warmup 0 -d 300ms --json -s "+testserver.Memcached(t))
	if out := decodeJSON[runOutput](t, stdout); out.HitRatio != 1 || out.KeysPerSecond <= 0 || out.Config.Workload.ValueSize.Max() != 273 {
		t.Error(stdout)
	}
}

func TestWrongValuesFailTheRun(t *testing.T) {
	liar := testserver.Fake(t, func(v []byte) []byte { return v[1:] })
	stdout, stderr := runLoadgen(t, 1, "", "run --keys 50 -c 2 --warmup 0 -d 300ms -s "+liar)
	if !strings.Contains(stdout, "throughput") || !strings.Contains(stderr, "wrong value for key") {
		t.Error(stdout, stderr)
	}
}

func TestInterruptStillPrintsResults(t *testing.T) {
	var stdout strings.Builder
	cmd := loadgenCommand(t, "run --keys 50 -c 2 --rate 200 --warmup 0 -d 1m --json -s "+testserver.Memcached(t))
	cmd.Stdout = &stdout
	progress, err := cmd.StderrPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	for lines := bufio.NewScanner(progress); lines.Scan() && !strings.Contains(lines.Text(), "100.0% hits"); {
	}
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
	if out := decodeJSON[runOutput](t, stdout.String()); !out.Interrupted || out.Hits == 0 || out.Seconds > 50 {
		t.Error(stdout.String())
	}
}

func TestReplayFromStandardInput(t *testing.T) {
	args := "replay --json - -s " + testserver.Memcached(t)
	stdout, _ := runLoadgen(t, 0, "a\r\nb\r\na\r\n", args)
	if r := decodeJSON[replay.Result](t, stdout); r.Rows != 3 || r.Hits != 1 || r.Fills != 2 {
		t.Error(stdout)
	}
	for stdin, want := range map[string]string{"a\n\nb c\n": "line 3", "\n": "no requests"} {
		if _, stderr := runLoadgen(t, 1, stdin, args); !strings.Contains(stderr, want) {
			t.Errorf("%q: %s", stdin, stderr)
		}
	}
}

func TestAReplayThatGotNoAnswerPrintsNoFigures(t *testing.T) {
	if stdout, stderr := runLoadgen(t, 1, "a\n", "replay - -s "+hangingUp(t)); stdout != "" || stderr == "" {
		t.Error(stdout, stderr)
	}
}

func hangingUp(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestBadCommandLines(t *testing.T) {
	absent := " -s " + filepath.Join(t.TempDir(), "absent.sock")
	for args, want := range map[string]string{
		"bogus":                                      `unknown command "bogus"`,
		"run --nope" + absent:                        "--nope",
		"run extra" + absent:                         `"extra"`,
		"run -c 0" + absent:                          "--connections 0",
		"run -s no-port":                             "HOST:PORT",
		"replay" + absent:                            "TRACE is missing",
		"compare --workloads x":                      "multiget, pipelined",
		"compare --servers baseline":                 "--baseline PATH",
		"compare --trace web.gz,16":                  "web.gz,16,4000",
		"compare --trace absent.gz,16,100":           "no such file",
		"run --driver gomemcache --depth 2" + absent: "cannot pipeline",
	} {
		if _, stderr := runLoadgen(t, 2, "", args); !strings.Contains(stderr, want) {
			t.Errorf("%s: %s", args, stderr)
		}
	}
	if _, stderr := runLoadgen(t, 1, "", "run"+absent); !strings.Contains(stderr, "cannot connect") {
		t.Error(stderr)
	}
}

func TestCompare(t *testing.T) {
	html := filepath.Join(t.TempDir(), "report.html")
	stdout, _ := runLoadgen(t, 0, "", "compare --suite speed --servers memcached,null --workloads multiget,latency,16k,large --scale 0.001 --reps 2 -d 150ms --json"+
		" --html "+html+" --chart "+html+".svg"+" --memcached "+testenv.Program(t, "memcached"))
	r := decodeJSON[compare.Results](t, stdout)
	if len(r.Speed) != 2 || len(r.Latency) != 2 || len(r.Memory) != 1 || r.Incomplete {
		t.Fatal(stdout)
	}
	for _, row := range r.Speed {
		for _, s := range row.Servers {
			if len(s.Samples) != 2 || s.HitRatio.Min != 1 || s.CPUPerKey.Max <= 0 || len(s.ThroughputRatio) != 1 {
				t.Errorf("%s: %+v", row.Name, s)
			}
		}
	}
	if held := r.Memory[0].Values[compare.Memcached]; held < 10_000 || held > 64<<20/4000 {
		t.Errorf("memcached holds %v values of 4,000 B in 64 MiB", held)
	}
	if svg, err := os.ReadFile(html + ".svg"); err != nil || !strings.Contains(string(svg), "multiget, throughput") {
		t.Errorf("%v in the chart: %s", err, svg)
	}
	if page, err := os.ReadFile(html); err != nil || strings.Count(string(page), "<svg") != 2 {
		t.Errorf("%v: the report has %d charts", err, strings.Count(string(page), "<svg"))
	}
}

func TestCompareBuildsHetmcachedFromTheCheckout(t *testing.T) {
	stdout, _ := runLoadgen(t, 0, "", "compare --servers hetmcached,hetmcached-none --workloads multiget --unpinned --scale 0.001 --reps 1 -d 200ms --json --html=")
	r := decodeJSON[compare.Results](t, stdout)
	withDevice, without := r.Speed[0].Servers[0], r.Speed[0].Servers[1]
	if withDevice.HitRatio.Min != 1 || without.HitRatio.Min != 1 || without.DeviceShare.Max != 0 || len(r.Targets) != 2 {
		t.Error(stdout)
	}
}

func TestCompareWithABaselineATraceAndAStall(t *testing.T) {
	dir := t.TempDir()
	program := testserver.Hetmcached(t)
	trace := filepath.Join(dir, "trace")
	if err := os.WriteFile(trace, []byte("a\nb\na\na\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	args := fmt.Sprintf("compare --servers hetmcached --hetmcached %s --baseline %[1]s --trace %s,8,100 --html=", program, trace)
	stdout, _ := runLoadgen(t, 0, "", args+" --workloads conn32,resize,stall-flush --scale 0.001 --reps 1 -d 100ms --json")
	r := decodeJSON[compare.Results](t, stdout)
	if len(r.Speed) != 2 || r.Speed[0].Name != "plain" || len(r.Memory) != 1 || len(r.Stalls) != 1 {
		t.Fatal(stdout)
	}
	if r.Speed[1].Servers[0].PerCPURatio[compare.Baseline].Median <= 0 || r.Memory[0].Values[compare.Baseline] != 0.5 || r.Stalls[0].Values[compare.Baseline] <= 0 {
		t.Error(stdout)
	}
}

func TestRSSWithoutTheDeviceAtWorkIsRefused(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("RSS is read from Linux's /proc")
	}
	_, stderr := runLoadgen(t, 1, "", "compare --servers hetmcached --workloads rss64 --html= --hetmcached-args=--device=none")
	if !strings.Contains(stderr, "the device committed nothing") {
		t.Error(stderr)
	}
}

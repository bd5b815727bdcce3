package main

import (
	"errors"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func TestMetricsAgreeWithStats(t *testing.T) {
	s := e2e.Start(t)
	useEveryCommand(t, e2e.Client(t, s.Addr))
	c := e2e.Dial(t, s.Addr)
	c.Expect("set k 0 0 1\r\nv", "STORED")
	stats := c.Stats("")
	c.Expect("stats reset", "RESET")
	series := s.Scrape()
	for metric, stat := range map[string]string{
		`memcached_commands_total{command="get",status="hit"}`:    "get_hits",
		`memcached_commands_total{command="get",status="miss"}`:   "get_misses",
		`memcached_commands_total{command="cas",status="badval"}`: "cas_badval",
		`memcached_commands_total{command="flush",status="hit"}`:  "cmd_flush",
		"memcached_current_items":                                 "curr_items",
		"memcached_current_bytes":                                 "bytes",
		"memcached_limit_bytes":                                   "limit_maxbytes",
		"memcached_connections_total":                             "total_connections",
	} {
		if got := strconv.Itoa(int(series[metric])); got != stats[stat] || got == "0" {
			t.Errorf("%s is %s, and %s is %s", metric, got, stat, stats[stat])
		}
	}
	if series[`hetm_device_info{kind="emulated",name="emulator (prstm)"}`] != 1 {
		t.Errorf("the device is not named in %v", series)
	}
	if series[`hetm_request_duration_seconds_count{class="store"}`] < 200 || series[`hetm_device_up{device="emulated"}`] != 1 {
		t.Errorf("latency or device health is missing from %v", series)
	}
}

// The names that are left out stand in docs/compatibility.md, where * is any ending.
func TestMemcachedsStatisticsAreThereOrListedAsAbsent(t *testing.T) {
	addr := e2e.FreeAddr(t)
	e2e.Launch(t, exec.Command(testenv.Program(t, "memcached"), "-u", "nobody", "-l", addr))
	e2e.Eventually(t, "memcached", func() bool { return e2e.Client(t, addr).Ping() == nil })
	ours, theirs := e2e.Dial(t, e2e.Start(t).Addr), e2e.Dial(t, addr)
	for _, c := range []*e2e.Conn{ours, theirs} {
		c.Expect("set k 0 0 1\r\nv", "STORED")
	}
	page := e2e.Read(t, "../../docs/compatibility.md")
	for _, group := range []string{"", "items", "settings", "slabs"} {
		var absent []string
		if row := regexp.MustCompile("(?m)^\\| " + strings.TrimSpace("stats "+group) + " \\| `(.*)` \\|$").FindStringSubmatch(page); row != nil {
			absent = strings.Split(row[1], "` `")
		}
		got := ours.Stats(group)
		for name := range theirs.Stats(group) {
			listed := slices.ContainsFunc(absent, func(pattern string) bool {
				matched, _ := filepath.Match(pattern, strings.TrimPrefix(name, "items:1:"))
				return matched
			})
			if _, present := got[name]; present == listed {
				t.Errorf("stats %s: %s: present %v, listed as absent %v", group, name, present, listed)
			}
		}
	}
}

func TestProfilesOnlyWhenAskedFor(t *testing.T) {
	for flag, want := range map[string]int{"--pprof": http.StatusOK, "--pprof=false": http.StatusNotFound} {
		s := e2e.Start(t, flag)
		if status, _ := e2e.Get(t, "http://"+s.Metrics+"/debug/pprof/goroutine"); status != want {
			t.Errorf("%s: status %d", flag, status)
		}
		if status, _ := e2e.Get(t, "http://"+s.Metrics+"/readyz"); status != http.StatusOK {
			t.Errorf("%s: /readyz gave %d", flag, status)
		}
	}
	if s := e2e.Start(t, "--metrics-addr", "off"); s.Metrics != "off" {
		t.Errorf("metrics are at %s", s.Metrics)
	}
}

func observedNode(t *testing.T, args ...string) (*node, *observer.ObservedLogs) {
	t.Helper()
	c, err := parseConfig(args)
	must(t, err)
	core, logs := observer.New(zap.InfoLevel)
	n := &node{config: c, log: zap.New(core)}
	t.Cleanup(n.cleanUp)
	return n, logs
}

func TestDefaultMetricsPortTakenIsAWarning(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	n, logs := observedNode(t)
	n.config.metricsAddr = taken.Addr().String()
	must(t, n.listenMetrics())
	if logs.FilterLevelExact(zap.WarnLevel).Len() != 1 || n.monitor.addr() != metricsOff {
		t.Errorf("logged %v", logs.All())
	}
}

func TestDeviceLossAndReturnAreLogged(t *testing.T) {
	n, logs := observedNode(t)
	report := n.reportDeviceHealth()
	report(errors.New("it hung"))
	report(nil)
	e2e.Eventually(t, "two lines", func() bool { return logs.Len() == 2 })
	if lost, back := logs.All()[0], logs.All()[1]; lost.Level != zap.ErrorLevel || lost.ContextMap()["error"] != "it hung" || back.Level != zap.InfoLevel {
		t.Errorf("logged %v", logs.All())
	}
}

package main

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

// A line's arguments are separated by |, so that they can be empty or hold spaces.
func TestLinesThatMemcachedAccepts(t *testing.T) {
	for line, plain := range map[string]string{
		"-m|200m":                           "-m 200",
		"-m2G":                              "-m 2048",
		"-m|1.5g|-I|1.5m":                   "-m 1536 -I 1572864",
		"-m|512Mi":                          "-m 512",
		"-m|64MB":                           "-m 64",
		"-m|64.5":                           "-m 64",
		"--memory-limit=8192k":              "-m 8",
		"-c|10k|-a|01777":                   "-c 10000 -a 777",
		"--max-item=2m|--thr|3|--con|9":     "-I 2m -t 3 -c 9",
		"--verb|--disable-e|--memory_l|32":  "-v -M -m 32",
		"--dispa=shared|--listen|127.0.0.2": "--dispatch shared -l 127.0.0.2",
		"-u|--max-item":                     "--user=--max-item",
		"-vu|>":                             "-v --user=>",
		"-m 32|-u memcache|-o modern":       "-m 32 -u memcache -o modern",
		"-m 32 -M -vv -c 9":                 "-m 32 -M -vv -c 9",
		"-o|idle_timeout=60s":               "-o idle_timeout=60",
		"-o|idle_timeout=1d":                "-o idle_timeout=86400",
		"-o|idle_timeout=-1":                "-o idle_timeout=0",
		"-o|maxconns_fast=1":                "-o maxconns_fast",
		"-o|ssl_session_cache=1":            "-o ssl_session_cache",
		"-o|ssl_keyformat=2":                "-o ssl_keyformat=der",
	} {
		got, err := parseConfig(strings.Split(line, "|"))
		if err != nil {
			t.Errorf("%s: %v", line, err)
			continue
		}
		want := parse(t, plain)
		if got.extended, want.extended = nil, nil; !reflect.DeepEqual(got, want) {
			t.Errorf("%s gives %+v, but %s gives %+v", line, got, plain, want)
		}
	}
}

func TestStrayArgumentsAreSkipped(t *testing.T) {
	for _, strays := range [][]string{
		{""}, {" "}, {"memcached"}, {"/usr/bin/memcached"}, {"-P", ""}, {"-U", ""}, {"&"},
		{">>", "/var/log/memcached.log", "2>&1"}, {">/dev/null"}, {"2>", "log"}, {"&>", "log"}, {"<", "/dev/null"}, {">> log 2>&1"}, {">"},
	} {
		c, err := parseConfig(append(append([]string{"-m", "32"}, strays...), "-F"))
		if err != nil || c.megabytes != 32 || !c.server.DisableFlush || !reflect.DeepEqual(c.strays, strays) {
			t.Errorf("%q: %+v, %v", strays, c, err)
		}
	}
	if c := parse(t, "-v 2>&1 | tee -a log"); fmt.Sprint(c.strays) != "[2>&1 | tee -a log]" {
		t.Errorf("skipped %q", c.strays)
	}
	// Skipping these would turn a protection off.
	for _, args := range [][]string{{"-Y", ""}, {"> log -Y passwords"}} {
		if _, err := parseConfig(args); err == nil {
			t.Errorf("%q was accepted", args)
		}
	}
}

func TestContainersCommandStarts(t *testing.T) {
	s := e2e.Start(t, "-m", "20m", "--max-item=2m", "-o", "idle_timeout=60s", "-b", "0", "", ">>", "/var/log/memcached.log", "2>&1")
	if line := s.Await("skipping arguments"); !strings.Contains(line, `"warn"`) || !strings.Contains(line, "2>&1") {
		t.Errorf("logged %s", line)
	}
	got := e2e.Dial(t, s.Addr).Stats("settings")
	if got["maxbytes"] != "20971520" || got["item_size_max"] != "2097152" || got["idle_timeout"] != "60" || got["tcp_backlog"] != "0" {
		t.Errorf("settings: %v", got)
	}
}

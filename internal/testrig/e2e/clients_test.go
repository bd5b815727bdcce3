package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// script drives one of Debian's client libraries. It takes a host, a port and
// perhaps a user and password, and prints "ok" last.
type script struct {
	file, interpreter string
	probe             []string // succeeds if the library is installed
	sasl              bool
}

func TestRealClients(t *testing.T) {
	for _, sc := range []script{
		// Debian's modules are for Debian's interpreter, which need not be first on PATH.
		{"with_pymemcache.py", "/usr/bin/python3", []string{"-c", "import pymemcache"}, false},
		{"with_pylibmc.py", "/usr/bin/python3", []string{"-c", "import pylibmc"}, true},
		{"with_memcached.php", "php", []string{"-r", "new Memcached();"}, true},
		{"with_dalli.rb", "ruby", []string{"-e", "require 'dalli'"}, true},
	} {
		t.Run(sc.file, func(t *testing.T) {
			t.Parallel()
			interpreter := testenv.Program(t, sc.interpreter)
			if output, err := exec.Command(interpreter, sc.probe...).CombinedOutput(); err != nil {
				testenv.Missing(t, "the client library is not installed: "+string(output))
			}
			run := func(s *Server, login ...string) {
				host, port, _ := net.SplitHostPort(s.Addr)
				p := Launch(t, exec.Command(interpreter, append([]string{filepath.Join("testdata", sc.file), host, port}, login...)...))
				if p.Wait() != 0 || !strings.HasSuffix(p.Output(), "ok\n") {
					t.Fatal("the script failed")
				}
			}
			s := Start(t, "--dispatch", "affinity")
			run(s)
			if series := s.Scrape(); series[`hetm_commits_total{side="device"}`] == 0 || series[`hetm_commits_total{side="cpu"}`] == 0 {
				t.Error("one side served none of the client's requests")
			}
			if sc.sasl {
				s := Start(t, "-S", "-Y", File(t, "passwords", "ann:s3cret\n"))
				run(s, "ann", "s3cret")
				run(Start(t, "-S", "-Y", File(t, "passwords", "bob@cache-0:other\n")), "bob", "other")
				if s.Scrape()[`hetm_logins_total{status="accepted"}`] == 0 {
					t.Error("the client never logged in")
				}
			}
		})
	}
}

func TestPHPListsEveryKeyOfSixSizes(t *testing.T) {
	php := testenv.Program(t, "php")
	if output, err := exec.Command(php, "-r", "new Memcached();").CombinedOutput(); err != nil {
		testenv.Missing(t, "the client library is not installed: "+string(output))
	}
	s := Start(t, "-m", "128")
	// At about 80 bytes a line, one class's dump would end before half of these.
	const keys = 60_000
	var sets strings.Builder
	for i := range keys {
		size := []int{10, 50, 150, 400, 900, 2000}[i%6]
		fmt.Fprintf(&sets, "set %060d 0 0 %d noreply\r\n%0*d\r\n", i, size, size, 0)
	}
	Dial(t, s.Addr).Expect(sets.String()+"mn", "MN")
	host, port, _ := net.SplitHostPort(s.Addr)
	p := Launch(t, exec.Command(php, "-r", `$m = new Memcached(); $m->setOption(Memcached::OPT_POLL_TIMEOUT, 30000);
		$m->addServer($argv[1], (int) $argv[2]); echo count(array_unique($m->getAllKeys()));`, host, port))
	if p.Wait() != 0 || p.Output() != fmt.Sprint(keys) {
		t.Errorf("getAllKeys found %s of %d", p.Output(), keys)
	}
}

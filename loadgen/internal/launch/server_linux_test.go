package launch

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func TestServerIsPinnedAndMeasured(t *testing.T) {
	allowed := allowedCPUs()
	cpu := allowed[len(allowed)-1]
	s, err := Start(t.Context(), Command{Path: testenv.Program(t, "memcached"), Args: MemcachedUserArgs(), CPUs: []int{cpu}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Stop()
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(s.cmd.Process.Pid, &set); err != nil || set.Count() != 1 || !set.IsSet(cpu) {
		t.Errorf("the server may use %d CPUs: %v", set.Count(), err)
	}
	if after := allowedCPUs(); !slices.Equal(after, allowed) {
		t.Errorf("our own CPUs went from %v to %v", allowed, after)
	}
	if used, err := s.CPUTime(t.Context()); err != nil || used <= 0 {
		t.Errorf("CPU time %v, %v", used, err)
	}
	if rss, err := s.PeakRSS(); err != nil || rss < 1<<20 {
		t.Errorf("peak RSS %d, %v", rss, err)
	}
	if s.Stop(); s.Died() == nil {
		t.Error("still running after Stop")
	}
}

func TestFailedStartQuotesTheServer(t *testing.T) {
	_, err := Start(t.Context(), Command{Path: "sh", Args: []string{"-c", "echo $((6*7))nd excuse; exit 3"}})
	if err == nil || !strings.Contains(err.Error(), "42nd excuse") || !strings.Contains(err.Error(), "status 3") {
		t.Errorf("got %v", err)
	}
}

package rtm

import (
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// aborting aborts so many transactions, and commits the rest.
type aborting int

func (n *aborting) End() {}

func (n *aborting) Begin() Status {
	if *n--; *n >= 0 {
		return 0
	}
	return Started
}

func TestOnlyAUnitThatCommitsIsUsable(t *testing.T) {
	sometimes, always := aborting(10), aborting(1<<30)
	if _, err := usable(&sometimes); err != nil {
		t.Error(err)
	}
	for want, u := range map[string]Unit{"no RTM": nil, "turned it off": &always} {
		if _, err := usable(u); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a mention of %q", err, want)
		}
	}
}

func TestRTMIsFoundWhereTheKernelFindsIt(t *testing.T) {
	info, err := os.ReadFile("/proc/cpuinfo")
	if err != nil || runtime.GOARCH != "amd64" {
		t.Skip("no /proc/cpuinfo of an amd64 processor")
	}
	listed := slices.Contains(strings.Fields(string(info)), "rtm")
	if _, err := Open(); listed && processor() == nil || !listed && err == nil {
		t.Errorf("the kernel lists rtm: %v; Open: %v", listed, err)
	}
}

package trial

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// Machine describes where the figures were taken.
func Machine() string {
	// Without /proc the description is merely shorter.
	info, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(info), "model name\t:")
	model, _, _ = strings.Cut(model, "\n")
	return fmt.Sprintf("%d CPUs (%s), %s/%s, %s", runtime.NumCPU(),
		cmp.Or(strings.TrimSpace(model), "unknown model"), runtime.GOOS, runtime.GOARCH, runtime.Version())
}

// ProcessTime is the CPU time that this process has used.
func ProcessTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on a bad argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

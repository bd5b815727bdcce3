package process

import (
	"fmt"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

// raise lifts a limit towards want, past the hard limit if privileges allow,
// and returns the limit now in force.
func raise(resource int, want uint64) uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(resource, &limit) != nil || limit.Cur >= want {
		return limit.Cur
	}
	if unix.Setrlimit(resource, &unix.Rlimit{Cur: want, Max: max(want, limit.Max)}) == nil {
		return want
	}
	if unix.Setrlimit(resource, &unix.Rlimit{Cur: limit.Max, Max: limit.Max}) == nil {
		return limit.Max
	}
	return limit.Cur
}

// AllowFiles makes room for n open descriptors.
func AllowFiles(n int) error {
	if got := raise(unix.RLIMIT_NOFILE, uint64(n)); got < uint64(n) {
		return fmt.Errorf("%d descriptors are needed and the limit is %d", n, got)
	}
	return nil
}

// AllowCoreDumps makes a crash leave as large a core file as is permitted.
func AllowCoreDumps() error {
	debug.SetTraceback("crash")
	if raise(unix.RLIMIT_CORE, unix.RLIM_INFINITY) == 0 {
		return fmt.Errorf("the hard limit on core files is 0")
	}
	return nil
}

// AllowLocking lifts the limit on locked memory as far as it can, which is
// furthest before root is given up. It reports whether none is left.
func AllowLocking() (unlimited bool) {
	return raise(unix.RLIMIT_MEMLOCK, unix.RLIM_INFINITY) == unix.RLIM_INFINITY
}

// LockMemory keeps what is mapped now out of swap. Future mappings are locked
// only when unlimited, because the runtime dies if it cannot grow its heap.
func LockMemory(unlimited bool) error {
	if unlimited {
		return unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE)
	}
	return unix.Mlockall(unix.MCL_CURRENT)
}

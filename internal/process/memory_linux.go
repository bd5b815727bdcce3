package process

import "golang.org/x/sys/unix"

// kernelMemory is the machine's memory where there is no /proc, or 0.
func kernelMemory() int64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return int64(uint64(info.Totalram) * uint64(info.Unit)) //nolint:unconvert // narrower on 32-bit machines
}

package process

import "golang.org/x/sys/unix"

// kernelMemory is the machine's memory where there is no /proc, or 0.
func kernelMemory() int64 {
	bytes, _ := unix.SysctlUint64("hw.memsize")
	return int64(bytes)
}

package process

import (
	"io/fs"
	"path"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// CPUQuota is how many cores' worth of time the process's control group and its
// ancestors allow it, or 0 for no limit. root is the whole file system.
func CPUQuota(root fs.FS) (cores float64) {
	for _, g := range groupsOf(root, "cpu", "cpu.max", "cpu.cfs_quota_us") {
		for dir := g.dir; ; dir = path.Dir(dir) {
			// Version 2 has both numbers in one file.
			at := path.Join(g.mount, dir)
			if f := strings.Fields(read(root, path.Join(at, g.limitFile)) + " " + read(root, path.Join(at, "cpu.cfs_period_us"))); len(f) == 2 {
				quota, _ := strconv.ParseInt(f[0], 10, 64)
				period, _ := strconv.ParseInt(f[1], 10, 64)
				if share := float64(quota) / float64(period); quota > 0 && period > 0 && (cores == 0 || share < cores) {
					cores = share
				}
			}
			if dir == "/" {
				break
			}
		}
	}
	return cores
}

// CPUTime is what all of the process's threads have used.
func CPUTime() time.Duration {
	var u unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &u) // it fails only on bad arguments
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

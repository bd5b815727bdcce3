package process

import (
	"testing"
	"testing/fstest"
)

func TestCPUQuotaIsTheLeastOfTheGroups(t *testing.T) {
	const v2, v1 = "1 0 0:1 / /cg rw - cgroup2 none rw\n", "1 0 0:1 / /cg rw - cgroup none rw,cpu,cpuacct\n"
	for _, tc := range []struct {
		want  float64
		files map[string]string
	}{
		{0, nil},
		{0, map[string]string{"proc/self/mountinfo": v2, "cg/a/b/cpu.max": "max 100000\n"}},
		{0, map[string]string{"proc/self/mountinfo": v2, "cg/a/b/cpu.max": "5 0\n", "cg/a/cpu.max": "x"}},
		{1.5, map[string]string{"proc/self/mountinfo": v2, "cg/a/b/cpu.max": "400000 100000\n", "cg/a/cpu.max": "75000 50000\n"}},
		{0, map[string]string{"proc/self/mountinfo": v1, "cg/a/cpu.cfs_quota_us": "-1\n", "cg/a/cpu.cfs_period_us": "100000\n"}},
		{1, map[string]string{"proc/self/mountinfo": v1, "cg/a/cpu.cfs_quota_us": "100000\n", "cg/a/cpu.cfs_period_us": "100000\n"}},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte("3:cpu,cpuacct:/a\n0::/a/b\n")}}
		for name, text := range tc.files {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := CPUQuota(root); got != tc.want {
			t.Errorf("%v cores from %q, want %v", got, tc.files, tc.want)
		}
	}
}

package process

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

const (
	mib       = 1 << 20
	meminfo   = "MemTotal:        8388608 kB\nMemFree:          100 kB\n"
	v2Mount   = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
	v1Mounts  = "32 31 0:29 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n35 31 0:32 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
	v1NoLimit = "9223372036854771712\n"
)

func TestMemoryLimit(t *testing.T) {
	for _, tc := range []struct {
		name, cgroup, mounts string
		files                map[string]string // below /sys/fs/cgroup
		mib                  int64
		source               string
	}{
		{"no cgroups", "", "", nil, 8192, "machine"},
		{"v2 container", "0::/\n", v2Mount, map[string]string{"memory.max": "322961408\n"}, 308, "/sys/fs/cgroup/memory.max"},
		{"v2 without a limit", "0::/\n", v2Mount, map[string]string{"memory.max": "max\n"}, 8192, "machine"},
		{"v2 above the machine", "0::/\n", v2Mount, map[string]string{"memory.max": "17179869184\n"}, 8192, "machine"},
		{"v2 limit on a slice", "0::/a.slice/b:c.service\n", v2Mount, map[string]string{
			"a.slice/b:c.service/memory.max": "209715200\n", "a.slice/memory.max": "104857600\n", "other/memory.max": "1048576\n",
		}, 100, "a.slice/memory.max"},
		{"v2 outside its namespace", "0::/../other\n", v2Mount, map[string]string{"memory.max": "1048576\n"}, 8192, "machine"},
		{"v1 host", "5:cpu:/x\n4:memory:/pods/a\n", v1Mounts, map[string]string{
			"memory/pods/a/memory.limit_in_bytes": "67108864\n", "memory/memory.limit_in_bytes": v1NoLimit, "cpu/pods/a/memory.limit_in_bytes": "1048576\n",
		}, 64, "pods/a/memory.limit_in_bytes"},
		{"v1 without a limit", "4:memory:/\n", v1Mounts, map[string]string{"memory/memory.limit_in_bytes": v1NoLimit}, 8192, "machine"},
		{"v1 container", "4:cpu,memory:/docker/abc\n", "1 2 0:3 /docker/abc /sys/fs/cgroup/cpu,memory ro - cgroup cgroup rw,cpu,memory\n",
			map[string]string{"cpu,memory/memory.limit_in_bytes": "33554432\n"}, 32, "limit_in_bytes"},
		{"v1 limit on the pod", "4:memory:/pod/abc\n", "1 2 0:3 /pod/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n", map[string]string{
			"memory/memory.limit_in_bytes": v1NoLimit, "memory/memory.stat": "cache 0\nhierarchical_memory_limit 50331648\n",
		}, 48, "memory.stat"},
		{"v1 mount of another group", "4:memory:/docker/abcd\n", "1 2 0:3 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
			map[string]string{"memory/memory.limit_in_bytes": "1048576\n"}, 8192, "machine"},
		{"both, mounted with a space", "4:memory:/\n0::/s\n", v1Mounts + `1 2 0:3 / /sys/fs/cgroup/v\0402 rw - cgroup2 none rw`,
			map[string]string{"memory/memory.limit_in_bytes": "67108864\n", "v 2/s/memory.max": "16777216\n"}, 16, "v 2/s/memory.max"},
	} {
		root := t.TempDir()
		files := map[string]string{"proc/meminfo": meminfo, "proc/self/cgroup": tc.cgroup, "proc/self/mountinfo": tc.mounts}
		for name, content := range tc.files {
			files["sys/fs/cgroup/"+name] = content
		}
		for name, content := range files {
			path := filepath.Join(root, name)
			if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if got := MemoryLimit(os.DirFS(root)); got.Bytes != tc.mib*mib || !strings.Contains(got.Source, tc.source) {
			t.Errorf("%s: got %+v, want %d MiB from %s", tc.name, got, tc.mib, tc.source)
		}
	}
}

func TestMachineMemoryIsKnownWithoutProc(t *testing.T) {
	if got := MemoryLimit(os.DirFS(t.TempDir())); got.Bytes < 64*mib {
		t.Errorf("got %+v", got)
	}
}

func FuzzMemoryLimit(f *testing.F) {
	f.Add("0::/a/b\n4:memory:/../c\n", v2Mount+v1Mounts, "1048576\n")
	f.Fuzz(func(t *testing.T, cgroup, mounts, limit string) {
		got := MemoryLimit(fstest.MapFS{
			"proc/meminfo": {Data: []byte(meminfo)}, "proc/self/cgroup": {Data: []byte(cgroup)},
			"proc/self/mountinfo": {Data: []byte(mounts)}, "sys/fs/cgroup/memory.max": {Data: []byte(limit)},
		})
		if got.Bytes <= 0 || got.Bytes > 8192*mib {
			t.Fatalf("got %+v", got)
		}
	})
}

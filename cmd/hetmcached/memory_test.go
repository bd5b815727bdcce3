package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/internal/process"
	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

// container makes the files that a container with a memory limit sees.
func container(t *testing.T, version, limitMiB int) string {
	root, limit := t.TempDir(), fmt.Sprintln(limitMiB*mib)
	files := map[string]string{"proc/self/cgroup": "0::/", "proc/self/mountinfo": "1 2 0:3 / /cg rw - cgroup2 none rw", "cg/memory.max": limit}
	if version == 1 {
		files = map[string]string{"proc/self/cgroup": "4:memory:/c", "proc/self/mountinfo": "1 2 0:3 /c /cg rw - cgroup none rw,memory", "cg/memory.limit_in_bytes": limit}
	}
	files["proc/meminfo"] = "MemTotal: 8388608 kB"
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o700))
		e2e.Write(t, filepath.Join(root, name), content)
	}
	return root
}

func TestMemoryLimitSettlesTheDevice(t *testing.T) {
	for _, tc := range []struct {
		flags    string
		limit    int
		device   string // empty if the start is refused
		warnings int
	}{
		{"-m 256", 640, deviceEmulated, 0},
		{"-m 1024", 1229, deviceNone, 1},
		{"-m 64", 77, deviceNone, 2},
		{"-m 64 --device none", 77, deviceNone, 1},
		{"-m 1024 --device none", 1229, deviceNone, 0},
		{"-m 256 --device emulated", 640, deviceEmulated, 0},
		{"-m 256 --device emulated", 307, "", 0},
	} {
		for _, version := range []int{1, 2} {
			n, logs := observedNode(t, strings.Fields(tc.flags)...)
			n.system = os.DirFS(container(t, version, tc.limit))
			must(t, n.findDevice())
			err := n.planMemory()
			if tc.device == "" {
				for _, figure := range []string{fmt.Sprint("needs ", wholeMiB(n.config.memoryFor(2)), " MiB"), "is 307 MiB", "/cg/memory."} {
					if err == nil || !strings.Contains(err.Error(), figure) {
						t.Errorf("%+v: got %v, want %q", tc, err, figure)
					}
				}
				continue
			}
			must(t, err)
			figures := logs.FilterMessage("memory").All()[0].ContextMap()
			if n.config.device != tc.device || (n.config.cache.Dispatch.Device == nil) != (tc.device == deviceNone) || logs.FilterLevelExact(zap.WarnLevel).Len() != tc.warnings ||
				figures["allowed_mib"] != int64(tc.limit) || figures["needed_mib"] != wholeMiB(n.memory.needed) {
				t.Errorf("%+v under version %d: device %s after %v", tc, version, n.config.device, logs.All())
			}
		}
	}
}

func TestCacheOfOverHalfThisMachineRunsOnTheCPUAlone(t *testing.T) {
	megabytes := process.MemoryLimit(os.DirFS("/")).Bytes / mib * 55 / 100
	if megabytes > 64<<10 {
		t.Skip("this machine has too much memory to outgrow quickly")
	}
	size := strconv.FormatInt(megabytes, 10)
	refuses(t, "second replica", "-m", size, "--device", "emulated")
	s := e2e.Start(t, "-m", size)
	s.Await("serving on the CPU alone")
	c := e2e.Dial(t, s.Addr)
	c.Expect("set k 0 0 1\r\nv", "STORED")
	if _, hasDevice := s.Scrape()[`hetm_device_up{device="emulated"}`]; hasDevice || c.Stats("settings")["device"] != deviceNone {
		t.Error("the server still claims a device")
	}
}

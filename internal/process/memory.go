package process

import (
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

// Memory is the most that the process can have resident, and what says so.
// The zero value means that nothing is known.
type Memory struct {
	Bytes  int64
	Source string
}

func (m *Memory) lower(bytes int64, source string) {
	if bytes > 0 && (m.Bytes == 0 || bytes < m.Bytes) {
		*m = Memory{bytes, source}
	}
}

// MemoryLimit is the least of the machine's memory and the limits of the
// process's control group and its ancestors. root is the whole file system.
// What cannot be read there sets no limit.
func MemoryLimit(root fs.FS) Memory {
	var m Memory
	m.lower(machineMemory(root), "the machine's memory")
	for _, g := range groupsOf(root, "memory", "memory.max", "memory.limit_in_bytes") {
		for dir := g.dir; ; dir = path.Dir(dir) {
			file := path.Join(g.mount, dir, g.limitFile)
			// "max" is no number, and version 1's "none" exceeds any machine.
			bytes, _ := strconv.ParseInt(strings.TrimSpace(read(root, file)), 10, 64)
			m.lower(bytes, "the cgroup's limit in "+file)
			if dir == "/" {
				break
			}
		}
		// Version 1 also tells of ancestors that the mount hides.
		file := path.Join(g.mount, g.dir, "memory.stat")
		m.lower(numberAfter(read(root, file), "hierarchical_memory_limit"), "the cgroup's limit in "+file)
	}
	return m
}

// group is the process's place in one hierarchy: dir, which is absolute, below mount.
type group struct{ mount, dir, limitFile string }

func groupsOf(root fs.FS, controller, fileV2, fileV1 string) []group {
	var groups []group
	mounts := read(root, "/proc/self/mountinfo")
	for line := range strings.Lines(read(root, "/proc/self/cgroup")) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		switch {
		case len(fields) < 3:
		case fields[1] == "":
			groups = append(groups, locate(mounts, "cgroup2", controller, fields[2], fileV2)...)
		case lists(fields[1], controller):
			groups = append(groups, locate(mounts, "cgroup", controller, fields[2], fileV1)...)
		}
	}
	return groups
}

func lists(list, controller string) bool {
	return slices.Contains(strings.Split(list, ","), controller)
}

var unescapeMount = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// locate finds the mounts that show a group. A container's shows only the
// subtree at the container's own group.
func locate(mounts, fsType, controller, name, limitFile string) []group {
	var groups []group
	for line := range strings.Lines(mounts) {
		before, after, _ := strings.Cut(line, " - ")
		mount, system := strings.Fields(before), strings.Fields(after)
		if len(mount) < 5 || len(system) < 3 || system[0] != fsType || fsType == "cgroup" && !lists(system[2], controller) {
			continue
		}
		subtree := strings.TrimSuffix(unescapeMount.Replace(mount[3]), "/")
		if dir, inside := strings.CutPrefix(name+"/", subtree+"/"); inside && !strings.HasPrefix(dir, "../") {
			groups = append(groups, group{unescapeMount.Replace(mount[4]), path.Clean("/" + dir), limitFile})
		}
	}
	return groups
}

func read(root fs.FS, file string) string {
	text, _ := fs.ReadFile(root, strings.TrimPrefix(file, "/"))
	return string(text)
}

// numberAfter is the number on the line that begins with name, or 0.
func numberAfter(text, name string) int64 {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == name {
			n, _ := strconv.ParseInt(fields[1], 10, 64)
			return n
		}
	}
	return 0
}

func machineMemory(root fs.FS) int64 {
	if kib := numberAfter(read(root, "/proc/meminfo"), "MemTotal:"); kib > 0 {
		return kib << 10
	}
	return kernelMemory()
}

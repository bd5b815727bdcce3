package launch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const module = "github.com/hetmcached/hetmcached"

// FindHetmcached returns the path given. Without one it looks next to this program,
// then on PATH, and at last builds the server, with any build tags, if the working
// directory is inside its checkout. What it has built lasts until remove is called.
func FindHetmcached(ctx context.Context, given string, tags ...string) (path string, remove func(), err error) {
	if given != "" {
		return given, func() {}, nil
	}
	self, _ := os.Executable() // without it, only PATH is searched
	for _, candidate := range []string{filepath.Join(filepath.Dir(self), "hetmcached"), "hetmcached"} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, func() {}, nil
		}
	}
	if current, err := exec.CommandContext(ctx, "go", "list", "-m").Output(); err != nil || strings.TrimSpace(string(current)) != module {
		return "", nil, errors.New("hetmcached is not next to loadgen or on PATH: give --hetmcached PATH, or run inside its checkout")
	}
	dir, err := os.MkdirTemp("", "loadgen")
	if err != nil {
		return "", nil, err
	}
	path, remove = filepath.Join(dir, "hetmcached"), func() { _ = os.RemoveAll(dir) }
	if output, err := exec.CommandContext(ctx, "go", "build", "-tags", strings.Join(tags, ","), "-o", path, module+"/cmd/hetmcached").CombinedOutput(); err != nil {
		remove()
		return "", nil, fmt.Errorf("cannot build hetmcached: %w\n%s", err, output)
	}
	return path, remove, nil
}

// MemcachedUserArgs returns the flag without which memcached refuses to run
// as root. It stays root, because changing user would stop the kernel from
// ending it together with this process.
func MemcachedUserArgs() []string {
	if os.Geteuid() != 0 {
		return nil
	}
	return []string{"-u", "root"}
}

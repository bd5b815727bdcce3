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

// FindHetmcached looks next to this program, then on PATH, and at last builds
// the server into buildDir, with any build tags, if the working directory is
// inside its checkout.
func FindHetmcached(ctx context.Context, buildDir string, tags ...string) (string, error) {
	candidates := []string{"hetmcached"}
	if self, err := os.Executable(); err == nil {
		candidates = []string{filepath.Join(filepath.Dir(self), "hetmcached"), "hetmcached"}
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	if current, err := exec.CommandContext(ctx, "go", "list", "-m").Output(); err != nil || strings.TrimSpace(string(current)) != module {
		return "", errors.New("hetmcached is not next to loadgen or on PATH: give --hetmcached PATH, or run inside its checkout")
	}
	path := filepath.Join(buildDir, "hetmcached")
	if output, err := exec.CommandContext(ctx, "go", "build", "-tags", strings.Join(tags, ","), "-o", path, module+"/cmd/hetmcached").CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build hetmcached: %w\n%s", err, output)
	}
	return path, nil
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

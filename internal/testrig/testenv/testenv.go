// Package testenv finds the outside programs that tests depend on.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing skips the test with the reason, or fails it when CI=true, where
// every dependency is installed and a skip would hide lost coverage.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s (required when CI=true)", reason)
	}
	t.Skip(reason)
}

// Program returns the path of an outside program, or ends the test through
// Missing. Debian keeps some daemons in /usr/sbin, off an ordinary user's PATH.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name+" is not installed")
	return ""
}

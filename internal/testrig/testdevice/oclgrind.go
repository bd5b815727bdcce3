package testdevice

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

const simulated = "HETM_TEST_OCLGRIND"

// Slowness is what a test should divide its work by: 1, except under Oclgrind.
func Slowness() int {
	if os.Getenv(simulated) != "" {
		return 8
	}
	return 1
}

// Oclgrind runs this binary's tests that match a pattern on the Oclgrind
// simulator, and returns what it reports of bad accesses, data races and misuse
// of the API. The tests themselves must pass.
func Oclgrind(t *testing.T, pattern string) (report string) {
	t.Helper()
	if Slowness() > 1 {
		t.Fatal("the pattern for Oclgrind matches the test that starts it")
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	// Each launch costs the race detector time for every byte of every buffer, and
	// a small device gets small buffers.
	cmd := exec.CommandContext(t.Context(), testenv.Program(t, "oclgrind"), "--data-races", "--uniform-writes", "--check-api",
		"--global-mem-size", "67108864", "--max-errors", "10", self, "-test.v", "-test.timeout=9m", "-test.run="+pattern)
	cmd.Env = append(os.Environ(), simulated+"=1", Choice+"=Oclgrind")
	var reports strings.Builder
	cmd.Stderr = &reports
	out, err := cmd.Output()
	if err != nil || strings.Contains(string(out), "no tests to run") || strings.Contains(string(out), "--- SKIP") {
		t.Fatalf("under Oclgrind: %v\n%s\n%s", err, out, &reports)
	}
	t.Logf("%s", out)
	return strings.TrimSpace(reports.String())
}

package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPaperWritesItsFiles(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	stdout, _ := runLoadgen(t, 0, "", "paper --only fig4 --bus pcie --scale 0.002 -d 1ms --reps 1 --settle 0 --rounds 1ms --out "+dir+" --cpuprofile "+dir+"/cpu.prof")
	if !strings.Contains(stdout, "≥ 0.77") {
		t.Errorf("no figure is held against its target:\n%s", stdout)
	}
	for _, name := range []string{"index.html", "results.json", "fig3-updates100-pcie.svg", "fig4-device-pcie.svg", "cpu.prof"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty: %v", name, err)
		}
	}
}

func TestPaperRejectsBadFlags(t *testing.T) {
	for _, args := range []string{
		"--only fig7", "--duration 0", "--reps 0", "--settle -1s", "--bus agp", "--device cuda", "--scale NaN", "--rounds 1h",
		"--conflict-round 0", "--submitters 1", "--batch 0", "--bus pcie --device opencl", "--out /dev/null/x",
	} {
		if _, stderr := runLoadgen(t, 2, "", "paper "+args); !strings.Contains(stderr, strings.Fields(args)[0]) {
			t.Errorf("%s: the error does not name the flag: %s", args, stderr)
		}
	}
}

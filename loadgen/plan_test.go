package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
)

func TestPlanLabelsEveryFigure(t *testing.T) {
	stdout, _ := runLoadgen(t, 0, "", "plan --preset cluster52 -t 2 --depth 128 -m 128")
	table, _, _ := strings.Cut(stdout, "\n\n")
	sources := map[string]int{}
	for line := range strings.Lines(table) {
		sources[strings.Fields(line)[0]]++
	}
	if len(sources) != 5 || sources["unknown"] != 2 || sources["given"] != 3 || sources["assumed"] != 2 || sources["advised"] != 2 || sources["predicted"] < 7 {
		t.Errorf("lines by source: %v\n%s", sources, stdout)
	}
	if !strings.Contains(stdout, "\nhetmcached -m 128 -t 2 ") {
		t.Errorf("no command line in\n%s", stdout)
	}
}

func TestABarePlanLeavesOutAnIdleDevice(t *testing.T) {
	for args, want := range map[string]string{"plan -t 2": "--device none\n", "plan -t 2 --device emulated": "--device emulated "} {
		if stdout, _ := runLoadgen(t, 0, "", args); !strings.Contains(stdout[strings.LastIndex(stdout, "hetmcached -m"):], want) {
			t.Errorf("%s:\n%s", args, stdout)
		}
	}
}

func TestPlanPrintsJSON(t *testing.T) {
	stdout, _ := runLoadgen(t, 0, "", "plan --keys 100 --value-size 3m --device none -t 1 --json")
	p := decodeJSON[plan.Plan](t, stdout)
	if p.Memory.NeededMiB < 300 || p.Settings.MemoryMiB != p.Memory.NeededMiB || !strings.Contains(p.Command, "-I 3m") {
		t.Error(stdout)
	}
}

func TestPlanRefusesBadFlags(t *testing.T) {
	for _, args := range []string{
		"--keys 0", "--depth 0", "--rate -1", "--threads 0", "--device gpu", "--dispatch any", "--granule 100", "--memory-limit 1",
		"--retries -1", "--round-length -1s", "--op-time 0", "validate --suites all", "validate --starts 0",
	} {
		words := strings.Fields(args)
		if _, stderr := runLoadgen(t, 2, "", "plan "+args); !strings.Contains(stderr, words[len(words)-2]) {
			t.Errorf("%s: the error does not name the flag: %s", args, stderr)
		}
	}
}

func TestPlanValidateFailsOnAMissAndStillDraws(t *testing.T) {
	dir := t.TempDir()
	// One transaction a workload is too few for any model to match.
	stdout, stderr := runLoadgen(t, 1, "", "plan validate --suites simulation --transactions 1 --plots "+dir)
	if !strings.Contains(stdout, "MISSED") || !strings.Contains(stderr, "the model is off") {
		t.Error(stdout, stderr)
	}
	if _, err := os.Stat(filepath.Join(dir, "plan-capacity.svg")); err != nil {
		t.Error(err)
	}
}

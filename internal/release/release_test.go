package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func TestArchiveHoldsAStampedProgram(t *testing.T) {
	tar := testenv.Program(t, "tar")
	r := release{root: "../..", out: t.TempDir(), version: "v9.8.7-rc.1", targets: []string{runtime.GOOS + "/" + runtime.GOARCH}, keepPaths: true}
	if err := r.run(io.Discard); err != nil {
		t.Fatal(err)
	}
	name := "hetmcached_9.8.7-rc.1_" + runtime.GOOS + "_" + runtime.GOARCH
	folder := filepath.Join(r.out, name)
	archive, _ := os.ReadFile(folder + ".tar.gz")
	sums, _ := os.ReadFile(filepath.Join(r.out, "SHA256SUMS"))
	if want := fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256(archive), name); string(sums) != want {
		t.Errorf("SHA256SUMS holds %q, want %q", sums, want)
	}
	if out, err := exec.Command(tar, "-xzf", folder+".tar.gz", "-C", r.out).CombinedOutput(); err != nil {
		t.Fatalf("tar: %v\n%s", err, out)
	}
	if out, err := exec.Command(filepath.Join(folder, "hetmcached"), "-V").Output(); err != nil || string(out) != "hetmcached 9.8.7-rc.1\n" {
		t.Errorf("-V printed %q, %v", out, err)
	}
	for file, want := range map[string]bool{"loadgen": true, "docs/flags.md": true, "deploy/systemd/hetmcached.service": true, "deploy/doc.go": false} {
		if _, err := os.Stat(filepath.Join(folder, file)); (err == nil) != want {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for want, r := range map[string]release{
		"use the form 1.2.3":     {root: "../..", version: "1.2 -X other=1"},
		"root of the repository": {root: ".", version: "1.2.3"},
		"linux/amd64":            {root: "../..", version: "1.2.3", targets: []string{"linux"}},
	} {
		r.out = t.TempDir()
		if err := r.run(io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

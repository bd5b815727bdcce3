//go:build opencl

package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// buildAsTheImageDoes runs the Dockerfile's own command, into a folder that any user can read.
func buildAsTheImageDoes(t *testing.T) string {
	dir, err := os.MkdirTemp("/tmp", "hetm")
	if err != nil || os.Chmod(dir, 0o755) != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	// -trimpath would compile every package afresh.
	line := replace(t, capture(t, stage(t, "AS build-opencl"), `(?s)RUN (CGO_ENABLED.*)`), "-trimpath", "")
	build := exec.Command("/bin/sh", "-c", replace(t, line, "/out", dir))
	build.Dir, build.Env = "..", append(os.Environ(), "VERSION=1.2.3")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return filepath.Join(dir, "hetmcached")
}

func TestOpenCLDeployments(t *testing.T) {
	binary := buildAsTheImageDoes(t)
	if devices := run(t, binary, "--list-devices"); !strings.Contains(devices, "--opencl-device 0") {
		testenv.Missing(t, "there is no OpenCL device")
	}
	serves := func(t *testing.T, args []string, env ...string) {
		cmd := e2e.Command(t, append(args, "-m", "8", "--dispatch", "affinity")...)
		cmd.Path, cmd.Env = binary, append(env, "PATH="+os.Getenv("PATH"))
		s := e2e.Serve(t, cmd)
		c := e2e.Dial(t, s.Addr)
		for _, key := range strings.Fields("a b c d e f g h i j k l m n o p q r s t u v w x y z") {
			c.Expect("mg "+key, "EN")
		}
		if c.Stats("settings")["device"] != "opencl" || c.Stats("hetm")["device_commits"] == "0" {
			t.Error("the OpenCL device committed nothing")
		}
		s.Stop(syscall.SIGTERM)
	}
	// One folder for both spares the second a compilation.
	kernels := t.TempDir()
	environment := func(text, folder string) []string {
		return regexp.MustCompile(`\w+=\S+`).FindAllString(replace(t, text, folder, kernels), -1)
	}
	t.Run("pod", func(t *testing.T) {
		image := stage(t, "AS opencl")
		args := containerArguments(t, image, podContainer(t, kustomize(t, "kubernetes-gpu")).Args)
		serves(t, args, environment(capture(t, image, `\nENV (.*)`), "/cache")...)
	})
	t.Run("systemd", func(t *testing.T) {
		text := e2e.Read(t, "systemd/opencl.conf")
		serves(t, unitArguments(t, text), environment(capture(t, text, `\nEnvironment=(.*)`), "/var/cache/hetmcached")...)
	})
	t.Run("replica in the host's memory", func(t *testing.T) {
		if strings.Contains(run(t, binary, "--list-devices"), "GPU") {
			t.Skip("the device may have memory of its own")
		}
		p := e2e.Launch(t, exec.Command(binary, "-p", "-1", "--metrics-addr", "off", "--device", "opencl", "-m", "255g"))
		p.Await("second replica")
	})
	t.Run("-u nobody", func(t *testing.T) {
		if os.Geteuid() != 0 {
			t.Skip("only root can change user")
		}
		serves(t, []string{"-u", "nobody", "--device", "opencl"}, "HOME="+kernels, "XDG_CACHE_HOME="+kernels)
	})
}

package deploy

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/hetmcached/hetmcached/internal/e2e"
	"github.com/hetmcached/hetmcached/internal/testenv"
	"github.com/hetmcached/hetmcached/internal/version"
)

func TestMain(m *testing.M) { e2e.Main(m) }

// run requires an outside program to succeed, and returns what it printed.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	p := e2e.Launch(t, exec.Command(testenv.Program(t, program), args...))
	if status := p.Wait(); status != 0 {
		t.Fatalf("%s exited with %d", program, status)
	}
	return p.Output()
}

// replace is strings.ReplaceAll for a test that would be void if old were not there.
func replace(t *testing.T, text, old, with string) string {
	t.Helper()
	if !strings.Contains(text, old) {
		t.Fatalf("%q is no longer in the file", old)
	}
	return strings.ReplaceAll(text, old, with)
}

func capture(t *testing.T, text, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("nothing matches %s", pattern)
	}
	return match[1]
}

func TestSystemdUnit(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("systemd runs only on Linux")
	}
	text := e2e.Read(t, "systemd/hetmcached.service")
	unit := e2e.File(t, "hetmcached.service", replace(t, text, "/usr/local/bin/hetmcached", e2e.Binary(t)))
	if err := os.Chmod(unit, 0o644); err != nil {
		t.Fatal(err)
	}
	// An unknown or misspelt setting is only a warning.
	if output := run(t, "systemd-analyze", "verify", unit); strings.Contains(output, "hetmcached.service") {
		t.Errorf("systemd-analyze verify said:\n%s", output)
	}
	run(t, "systemd-analyze", "security", "--offline=true", "--threshold=15", unit)
	e2e.Start(t, strings.Fields(capture(t, text, `Environment="OPTIONS=(.*)"`))...).Stop(syscall.SIGTERM)
}

// startAsContainer runs the image's entry point with args, moved to loopback
// and a scratch folder, and checks that limit covers both replicas.
func startAsContainer(t *testing.T, args []string, limit string) *e2e.Server {
	t.Helper()
	var entry []string
	if err := json.Unmarshal([]byte(capture(t, e2e.Read(t, "docker/Dockerfile"), `ENTRYPOINT (.*)`)), &entry); err != nil {
		t.Fatal(err)
	}
	local := strings.NewReplacer("*", "127.0.0.1", ":9150", "127.0.0.1:0", "/data", t.TempDir())
	args = append(entry[1:], args...)
	for i := range args {
		args[i] = local.Replace(args[i])
	}
	s := e2e.Start(t, args...)
	series := s.Scrape()
	need := (2*1.1*series["memcached_limit_bytes"]+series["memcached_max_connections"]*(16<<10))/(1<<20) + 36
	if have, _ := strconv.ParseFloat(capture(t, limit, `^(\d+)(m|Mi)$`), 64); have < need {
		t.Errorf("the memory limit is %s, and the server may take %.0f MiB", limit, need)
	}
	return s
}

func TestDockerfile(t *testing.T) {
	text := e2e.Read(t, "docker/Dockerfile")
	for _, want := range []string{"CGO_ENABLED=0", "-X " + version.Symbol + "=", "\nUSER 65532", "golang:" + capture(t, e2e.Read(t, "../go.mod"), `\ngo (\d+\.\d+)`)} {
		if !strings.Contains(text, want) {
			t.Errorf("the Dockerfile lacks %q", want)
		}
	}
}

func TestComposeFile(t *testing.T) {
	var compose struct {
		Services map[string]struct {
			Command, Ports, Volumes []string
			MemLimit                string `yaml:"mem_limit"`
		}
	}
	if err := yaml.Unmarshal([]byte(e2e.Read(t, "docker/compose.yaml")), &compose); err != nil {
		t.Fatal(err)
	}
	for name, service := range compose.Services {
		for _, volume := range service.Volumes {
			if source, _, _ := strings.Cut(volume, ":"); strings.HasPrefix(source, ".") {
				e2e.Read(t, filepath.Join("docker", source))
			}
		}
		for _, port := range service.Ports {
			if !strings.HasPrefix(port, "127.0.0.1:") {
				t.Errorf("%s publishes %s beyond loopback", name, port)
			}
		}
	}
	cache := compose.Services["hetmcached"]
	startAsContainer(t, cache.Command, cache.MemLimit).Stop(syscall.SIGTERM)
}

func TestKubernetesManifests(t *testing.T) {
	type probe struct {
		HTTPGet struct{ Path string } `yaml:"httpGet"`
	}
	type container struct {
		Args      []string
		Resources struct{ Limits struct{ Memory string } }
		Startup   probe `yaml:"startupProbe"`
		Liveness  probe `yaml:"livenessProbe"`
		Readiness probe `yaml:"readinessProbe"`
	}
	type object struct {
		Kind string
		Spec struct {
			ClusterIP string `yaml:"clusterIP"`
			Template  struct {
				Spec struct{ Containers []container }
			}
		}
	}
	objects := make(map[string]object)
	for document := range strings.SplitSeq(run(t, "kustomize", "build", "kubernetes"), "\n---\n") {
		var o object
		if err := yaml.Unmarshal([]byte(document), &o); err != nil {
			t.Fatal(err)
		}
		objects[o.Kind] = o
	}
	containers := objects["StatefulSet"].Spec.Template.Spec.Containers
	if objects["Service"].Spec.ClusterIP != "None" || len(containers) != 1 {
		t.Fatalf("want a headless service and a StatefulSet of one container, got %+v", objects)
	}
	c := containers[0]
	s := startAsContainer(t, slices.Clone(c.Args), c.Resources.Limits.Memory)
	for _, p := range []probe{c.Startup, c.Liveness, c.Readiness} {
		if status, body := e2e.Get(t, "http://"+s.Metrics+p.HTTPGet.Path); status != http.StatusOK || body != "ok\n" {
			t.Errorf("probe %q: %d %q", p.HTTPGet.Path, status, body)
		}
	}
}

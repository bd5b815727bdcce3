package deploy

import (
	"encoding/json"
	"errors"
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

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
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

// unitArguments is the command line of a unit or drop-in, with the unit's default options.
func unitArguments(t *testing.T, text string) []string {
	t.Helper()
	options := capture(t, e2e.Read(t, "systemd/hetmcached.service"), `Environment="OPTIONS=(.*)"`)
	args := strings.Fields(replace(t, capture(t, text, `ExecStart=\S+ (.*)`), "$OPTIONS", options))
	requireMaxAge(t, args)
	return args
}

func requireMaxAge(t *testing.T, args []string) {
	t.Helper()
	if !slices.Contains(args, "--snapshot-max-age") {
		t.Errorf("%q would load a snapshot of any age", args)
	}
}

func TestSystemdUnit(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("systemd runs only on Linux")
	}
	unit := filepath.Join(t.TempDir(), "hetmcached.service")
	install := func(from, to string) {
		text := replace(t, e2e.Read(t, from), "/usr/local/bin/hetmcached", e2e.Binary(t))
		if err := errors.Join(os.MkdirAll(filepath.Dir(to), 0o755), os.WriteFile(to, []byte(text), 0o644)); err != nil {
			t.Fatal(err)
		}
		// An unknown or misspelt setting is only a warning.
		if output := run(t, "systemd-analyze", "verify", unit); strings.Contains(output, "hetmcached.service") {
			t.Errorf("systemd-analyze verify said:\n%s", output)
		}
	}
	// closed lists what stands between the service and a GPU, as systemd reads the files.
	closed := func(threshold string) (settings []string) {
		report := run(t, "systemd-analyze", "security", "--offline=true", "--json=short", "--threshold="+threshold, unit)
		for _, name := range []string{"PrivateDevices", "PrivateUsers", "ProtectClock", "MemoryDenyWriteExecute", "SupplementaryGroups"} {
			if capture(t, report, `"set":(\w+),"name":"`+name+`="`) == "true" {
				settings = append(settings, name)
			}
		}
		return settings
	}
	install("systemd/hetmcached.service", unit)
	if settings := closed("15"); len(settings) != 5 {
		t.Errorf("the unit closes only %v", settings)
	}
	install("systemd/opencl.conf", unit+".d/opencl.conf")
	if settings := closed("25"); len(settings) != 0 {
		t.Errorf("the drop-in leaves %v closed", settings)
	}
	e2e.Start(t, unitArguments(t, e2e.Read(t, "systemd/hetmcached.service"))...).Stop(syscall.SIGTERM)
}

// stage is the part of the Dockerfile whose FROM line ends in name.
func stage(t *testing.T, name string) string {
	t.Helper()
	return capture(t, e2e.Read(t, "docker/Dockerfile"), `(?s)`+name+`\n(.*?)(\n\n|$)`)
}

// containerArguments is an image's entry point with args, moved to loopback and a scratch folder.
func containerArguments(t *testing.T, image string, args []string) []string {
	t.Helper()
	var entry []string
	if err := json.Unmarshal([]byte(capture(t, image, `ENTRYPOINT (.*)`)), &entry); err != nil {
		t.Fatal(err)
	}
	local := strings.NewReplacer("*", "127.0.0.1", ":9150", "127.0.0.1:0", "/data", t.TempDir())
	args = append(entry[1:], args...)
	for i := range args {
		args[i] = local.Replace(args[i])
	}
	requireMaxAge(t, args)
	return args
}

// startAsContainer runs the plain image's entry point, and checks that limit covers both replicas.
func startAsContainer(t *testing.T, args []string, limit string) *e2e.Server {
	t.Helper()
	args = containerArguments(t, stage(t, "FROM scratch"), args)
	s := e2e.Start(t, args...)
	series := s.Scrape()
	need := (series["hetm_memory_needed_bytes"] + series["memcached_max_connections"]*(16<<10)) / (1 << 20)
	if need < 2*series["memcached_limit_bytes"]/(1<<20) {
		t.Skip("this machine has no room for both replicas")
	}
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

type probe struct {
	HTTPGet struct{ Path string } `yaml:"httpGet"`
}

type container struct {
	Image     string
	Args      []string
	Resources struct{ Limits map[string]string }
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
	Mounts    []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
}

type object struct {
	Kind string
	Spec struct {
		ClusterIP string            `yaml:"clusterIP"`
		Claims    map[string]string `yaml:"persistentVolumeClaimRetentionPolicy"`
		Template  struct {
			Spec struct {
				Containers []container
				Volumes    []struct{ Name string }
			}
		}
	}
}

// kustomize returns a folder's objects by kind.
func kustomize(t *testing.T, folder string) map[string]object {
	t.Helper()
	objects := make(map[string]object)
	for document := range strings.SplitSeq(run(t, "kustomize", "build", folder), "\n---\n") {
		var o object
		if err := yaml.Unmarshal([]byte(document), &o); err != nil {
			t.Fatal(err)
		}
		objects[o.Kind] = o
	}
	return objects
}

func podContainer(t *testing.T, objects map[string]object) container {
	t.Helper()
	pod := objects["StatefulSet"].Spec.Template.Spec
	if objects["Service"].Spec.ClusterIP != "None" || len(pod.Containers) != 1 {
		t.Fatalf("want a headless service and a StatefulSet of one container, got %+v", objects)
	}
	for _, mount := range pod.Containers[0].Mounts {
		if mount.Name != "data" && !slices.Contains(pod.Volumes, struct{ Name string }{mount.Name}) {
			t.Errorf("there is no volume %s", mount.Name)
		}
	}
	return pod.Containers[0]
}

func TestKubernetesManifests(t *testing.T) {
	objects := kustomize(t, "kubernetes")
	if claims := objects["StatefulSet"].Spec.Claims; claims["whenScaled"] != "Delete" {
		t.Errorf("a snapshot outlives a scale-down: %v", claims)
	}
	c := podContainer(t, objects)
	s := startAsContainer(t, c.Args, c.Resources.Limits["memory"])
	for _, p := range []probe{c.Liveness, c.Readiness} {
		if status, body := e2e.Get(t, "http://"+s.Metrics+p.HTTPGet.Path); status != http.StatusOK || body != "ok\n" {
			t.Errorf("probe %q: %d %q", p.HTTPGet.Path, status, body)
		}
	}
}

func TestKubernetesOverlayAsksForAGPU(t *testing.T) {
	c := podContainer(t, kustomize(t, "kubernetes-gpu"))
	if c.Resources.Limits["nvidia.com/gpu"] != "1" || !strings.HasSuffix(c.Image, "-opencl") || !slices.Contains(c.Args, "--device=opencl") {
		t.Errorf("got %+v", c)
	}
	if kernels := capture(t, stage(t, "AS opencl"), `XDG_CACHE_HOME=(\S+)`); c.Mounts[len(c.Mounts)-1].Path != kernels {
		t.Errorf("%s is not writable: %v", kernels, c.Mounts)
	}
}

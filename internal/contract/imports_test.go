package contract

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/hetmcached/hetmcached"

func goCommand(t *testing.T, args ...string) []string {
	t.Helper()
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = "../..", os.Stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go %v: %v", args, err)
	}
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

// allowedImports reads the table of packages in the architecture document.
func allowedImports(t *testing.T) map[string][]string {
	doc, err := os.ReadFile("../../docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	allowed := map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z/]+)` \\|[^|]*\\| (.*) \\|$").FindAllStringSubmatch(string(doc), -1) {
		folder, _, _ := strings.Cut(row[1], "/")
		allowed[folder] = strings.Split(strings.ReplaceAll(row[2], "`", ""), ", ")
	}
	return allowed
}

// violation says what is wrong with one import, or returns "".
func violation(allowed map[string][]string, pkg, imported string) string {
	from, _, _ := strings.Cut(strings.TrimPrefix(pkg, module+"/"), "/")
	rest, ours := strings.CutPrefix(imported, module+"/")
	to, _, _ := strings.Cut(rest, "/")
	switch {
	case strings.HasPrefix(imported, "github.com/prometheus/client_golang") && from != "metrics":
		return "only metrics may import client_golang"
	case imported == "unsafe" && !slices.Contains([]string{"internal/mem", "server/internal/transport", "devices/internal/cl"}, strings.TrimPrefix(pkg, module+"/")):
		return "unsafe belongs in internal/mem, or in a binding to the kernel or to C"
	case !ours, from == to, from == "internal", to == "internal":
		return ""
	case slices.Contains(allowed[from], to), slices.Contains(allowed[from], "any"):
		return ""
	}
	return "docs/architecture.md does not allow it"
}

func TestImportsFollowTheArchitecture(t *testing.T) {
	allowed := allowedImports(t)
	for _, tags := range []string{"", "opencl"} {
		for _, line := range goCommand(t, "list", "-tags="+tags, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
			fields := strings.Fields(line)
			for _, imported := range fields[1:] {
				if why := violation(allowed, fields[0], imported); why != "" {
					t.Errorf("%s imports %s: %s", fields[0], imported, why)
				}
			}
		}
	}
}

func TestWrongImportsAreCaught(t *testing.T) {
	allowed := allowedImports(t)
	for pkg, imported := range map[string]string{
		"hetm":                  module + "/dispatch",
		"devices/internal/some": module + "/cache",
		"server":                "github.com/prometheus/client_golang/prometheus",
		"cache":                 "unsafe",
	} {
		if violation(allowed, module+"/"+pkg, imported) == "" {
			t.Errorf("%s may import %s", pkg, imported)
		}
	}
}

// Release builds the archives of a release, and their checksums:
//
//	go run ./internal/release [--version 1.2.3] [--out dist]
//
// Run it from the root of the repository. The same tree, toolchain and version
// give the same bytes.
package main

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/internal/version"
)

var semver = regexp.MustCompile(`^\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?(\+[0-9A-Za-z.-]+)?$`)

// release is one run's settings.
type release struct {
	root, out, version string
	targets            []string
	// keepPaths gives up reproducible bytes to reuse an ordinary build's cache.
	keepPaths bool
}

func main() {
	r := release{root: "."}
	pflag.StringVar(&r.version, "version", "", "the version to stamp (default: from the latest git tag, else "+version.Development+")")
	pflag.StringVar(&r.out, "out", "dist", "the folder for the archives")
	pflag.StringSliceVar(&r.targets, "targets", []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64"}, "the OS/ARCH pairs to build")
	pflag.Parse()
	if pflag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "release: unexpected argument %q: give a version with --version\n", pflag.Arg(0))
		os.Exit(2)
	}
	if r.version == "" {
		// Without git or a tag there is no output, and the default applies.
		tag, _ := exec.Command("git", "describe", "--tags", "--dirty", "--match", "v[0-9]*").Output()
		r.version = cmp.Or(strings.TrimSpace(string(tag)), version.Development)
	}
	if err := r.run(os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "release:", err)
		os.Exit(1)
	}
}

func (r release) run(progress io.Writer) error {
	r.version = strings.TrimPrefix(r.version, "v")
	if !semver.MatchString(r.version) {
		return fmt.Errorf("version %q: use the form 1.2.3 or 1.2.3-rc.1", r.version)
	}
	if _, err := os.Stat(filepath.Join(r.root, "cmd", "hetmcached")); err != nil {
		return fmt.Errorf("run from the root of the repository: %w", err)
	}
	if err := os.MkdirAll(r.out, 0o755); err != nil {
		return err
	}
	var sums strings.Builder
	for _, target := range r.targets {
		name, archive, err := r.build(target)
		if err != nil {
			return fmt.Errorf("%s: %w", target, err)
		}
		path := filepath.Join(r.out, name)
		if err := os.WriteFile(path, archive, 0o644); err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(archive), name)
		fmt.Fprintln(progress, path)
	}
	return os.WriteFile(filepath.Join(r.out, "SHA256SUMS"), []byte(sums.String()), 0o644)
}

func (r release) build(target string) (name string, archive []byte, err error) {
	goos, goarch, ok := strings.Cut(target, "/")
	if !ok {
		return "", nil, fmt.Errorf("use a target of the form linux/amd64")
	}
	bin, err := os.MkdirTemp("", "hetmcached-release")
	if err != nil {
		return "", nil, err
	}
	defer os.RemoveAll(bin)
	cmd := exec.Command("go", "build", fmt.Sprint("-trimpath=", !r.keepPaths), "-buildvcs=false", "-ldflags", "-s -w -X "+version.Symbol+"="+r.version,
		"-o", bin+string(filepath.Separator), "./cmd/hetmcached", "./loadgen")
	cmd.Dir = r.root
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+goos, "GOARCH="+goarch)
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", nil, fmt.Errorf("go build: %w\n%s", err, output)
	}
	folder := fmt.Sprintf("hetmcached_%s_%s_%s", r.version, goos, goarch)
	archive, err = pack(folder, os.DirFS(bin), os.DirFS(r.root))
	return folder + ".tar.gz", archive, err
}

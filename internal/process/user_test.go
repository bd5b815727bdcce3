package process

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strings"
	"testing"
)

const becomeVariable = "HETM_TEST_BECOME"

// TestMain lets a test change user in a process of its own.
func TestMain(m *testing.M) {
	name := os.Getenv(becomeVariable)
	if name == "" {
		m.Run()
		return
	}
	if err := BecomeUser(name); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	shell := exec.Command("/bin/sh", "-c", `echo "$HOME,$USER,$LOGNAME,$XDG_CACHE_HOME,$TMPDIR"; id -G`)
	shell.Dir, shell.Stdout = "/", os.Stdout
	if shell.Run() != nil {
		os.Exit(1)
	}
}

// memberOfSeveralGroups is nobody if the machine has no such user.
func memberOfSeveralGroups() string {
	groups, _ := os.ReadFile("/etc/group")
	for line := range strings.Lines(string(groups)) {
		name, _, _ := strings.Cut(strings.TrimSpace(line[strings.LastIndexByte(line, ':')+1:]), ",")
		if u, err := user.Lookup(name); err == nil && u.Uid != "0" && len(extraGroups(u)) > 0 {
			return name
		}
	}
	return "nobody"
}

func TestBecomeUserIsLikeALogin(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can change user")
	}
	for _, name := range []string{"nobody", memberOfSeveralGroups()} {
		u, err := user.Lookup(name)
		if err != nil {
			t.Fatal(err)
		}
		groups, err := exec.Command("id", "-G", name).Output()
		if err != nil {
			t.Fatal(err)
		}
		cmd := exec.Command(os.Args[0])
		cmd.Env = append(os.Environ(), becomeVariable+"="+name, "HOME=/root", "USER=root", "XDG_CACHE_HOME="+t.TempDir(), "TMPDIR=/tmp")
		output, err := cmd.Output()
		environment, joined, _ := strings.Cut(string(output), "\n")
		got, want := slices.Sorted(strings.FieldsSeq(joined)), slices.Sorted(strings.FieldsSeq(string(groups)))
		if err != nil || environment != u.HomeDir+","+name+","+name+",,/tmp" || !slices.Equal(got, want) {
			t.Errorf("as %s, of groups %v: %q, %v", name, want, output, err)
		}
		t.Logf("%s is in %v", name, got)
	}
}

func TestCacheDirForAUserWithNoHome(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", "")
	t.Setenv("HOME", "/nonexistent/home")
	remove, err := ProvideCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	dir := os.Getenv("XDG_CACHE_HOME")
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Fatalf("%q: %v, %v", dir, info, err)
	}
	if remove(); writable(dir) {
		t.Error("the folder outlived its use")
	}
}

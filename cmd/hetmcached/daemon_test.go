package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

// shortDir is short enough for a socket's path, and its parents are open to any user.
func shortDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "hetm")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func absent(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// underLimit runs hetmcached under a shell's ulimit.
func underLimit(t *testing.T, limit string, args ...string) *exec.Cmd {
	return exec.Command("/bin/sh", append([]string{"-c", "ulimit " + limit + ` && exec "$@"`, "sh"}, e2e.Command(t, args...).Args...)...)
}

func procField(t *testing.T, pid int, file, pattern string) string {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("needs /proc")
	}
	return regexp.MustCompile(pattern).FindStringSubmatch(e2e.Read(t, fmt.Sprintf("/proc/%d/%s", pid, file)))[1]
}

func TestUnixSocket(t *testing.T) {
	socket := filepath.Join(shortDir(t), "socket")
	s := e2e.Start(t, "-s", socket, "-a", "0660")
	if info, err := os.Stat(socket); err != nil || info.Mode().Perm() != 0o660 || len(s.Listen) != 1 {
		t.Errorf("listening on %v: %v, %v", s.Listen, info, err)
	}
	refuses(t, "in use by another server", "-s", socket)
	useEveryCommand(t, e2e.Client(t, socket))

	s.Signal(syscall.SIGKILL)
	s.Wait()
	s = e2e.Start(t, "-s", socket)
	e2e.Dial(t, socket).Expect("version", "VERSION")
	s.Stop(syscall.SIGTERM)
	if !absent(socket) {
		t.Error("the socket outlived the server")
	}

	e2e.Write(t, socket, "precious")
	refuses(t, "not a socket", "-s", socket)
	if e2e.Read(t, socket) != "precious" {
		t.Error("a file was replaced")
	}
}

func TestSeveralAddressesShareOneCache(t *testing.T) {
	fixed := e2e.FreeAddr(t)
	args, want := []string{"-l", fixed + ",localhost", "-l", fixed}, 2
	if l, err := net.Listen("tcp6", "[::1]:0"); err == nil {
		l.Close()
		args, want = append(args, "-l", "::1"), 3
	}
	s := e2e.Start(t, args...)
	if len(s.Listen) < want || s.Addr != fixed {
		t.Fatalf("listening on %v", s.Listen)
	}
	e2e.Dial(t, s.Addr).Expect("set n 0 0 1\r\n0", "STORED")
	for i, addr := range s.Listen {
		e2e.Dial(t, addr).Expect("incr n 1", strconv.Itoa(i+1))
	}
}

func TestDaemon(t *testing.T) {
	dir := shortDir(t)
	pidFile, socket := filepath.Join(dir, "pid"), filepath.Join(dir, "socket")
	start := func() *e2e.Process {
		cmd := e2e.Command(t, "-d", "-P", "pid", "-s", "socket")
		cmd.Dir = dir
		return e2e.Launch(t, cmd)
	}
	parent := start()
	if status := parent.Wait(); status != 0 {
		t.Fatalf("the parent exited with %d", status)
	}
	recorded := e2e.Read(t, pidFile)
	pid, err := strconv.Atoi(strings.TrimSpace(recorded))
	must(t, err)
	stopped := false
	defer func() {
		if !stopped {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	}()
	group, err := syscall.Getpgid(pid)
	if got := e2e.Dial(t, socket).Stats("")["pid"]; got != strconv.Itoa(pid) || pid == parent.PID() || group != pid {
		t.Fatalf("parent %d, pid file %d, server %s, process group %d, %v", parent.PID(), pid, got, group, err)
	}

	second := start()
	if second.Wait() != exitFailure || !strings.Contains(second.Output(), "in use") || e2e.Read(t, pidFile) != recorded {
		t.Error("a second daemon did not fail aloud, leaving the first one's files")
	}

	must(t, syscall.Kill(pid, syscall.SIGTERM))
	stopped = true
	e2e.Eventually(t, "the daemon's files to go", func() bool { return absent(pidFile) && absent(socket) })
}

func TestDebianStartLine(t *testing.T) {
	dir := shortDir(t)
	pidFile := filepath.Join(dir, "pid")
	want := strconv.Itoa(os.Getuid())
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		must(t, err)
		want = nobody.Uid
		uid, _ := strconv.Atoi(want)
		must(t, os.Chown(dir, uid, -1))
		refuses(t, "cannot find the user", "-u", "no-such-user")
	}
	s := e2e.Start(t, "-m", "64", "-u", "nobody", "-l", "127.0.0.1", "-P", pidFile, "-e", filepath.Join(dir, "snapshot"))
	e2e.Dial(t, s.Addr).Expect("set k 0 0 1\r\nv", "STORED")
	if got := e2e.Read(t, pidFile); got != fmt.Sprintln(s.PID()) {
		t.Errorf("the pid file holds %q", got)
	}
	if got := procField(t, s.PID(), "status", `Uid:\s+(.*)`); got != strings.Repeat(want+"\t", 3)+want {
		t.Errorf("running as %q, want %s", got, want)
	}
	s.Stop(syscall.SIGTERM)
	if !absent(pidFile) {
		t.Error("the pid file outlived the server")
	}
}

func TestPIDFileFollowsNoLink(t *testing.T) {
	target, link := e2e.File(t, "target", "precious"), filepath.Join(t.TempDir(), "pid")
	must(t, os.Symlink(target, link))
	s := e2e.Start(t, "-P", link)
	s.Await("could not record the process ID")
	s.Stop(syscall.SIGTERM)
	if e2e.Read(t, target) != "precious" {
		t.Error("the link's target was overwritten")
	}
}

func TestLockMemoryWorksOrSaysWhyNot(t *testing.T) {
	s := e2e.Start(t, "-m", "2", "-k")
	e2e.Dial(t, s.Addr).Expect("set k 0 0 1\r\nv", "STORED")
	if locked := procField(t, s.PID(), "status", `VmLck:\s+(\d+)`) != "0"; locked == strings.Contains(s.Output(), "ulimit -l") {
		t.Errorf("locked: %v", locked)
	}
}

func TestDescriptorLimitCoversConnectionsOrIsWarnedAbout(t *testing.T) {
	s := e2e.Serve(t, underLimit(t, "-n 200", "-c", "500"))
	limit, _ := strconv.Atoi(procField(t, s.PID(), "limits", `Max open files\s+(\d+)`))
	if enough := limit > 500; enough == strings.Contains(s.Output(), "ulimit -n") {
		t.Errorf("the limit is %d", limit)
	}
}

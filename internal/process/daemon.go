package process

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Go program cannot fork, so it detaches by running itself again. The
// variable marks that second run, which inherits a pipe to report on.
const (
	detachedVariable = "HETMCACHED_DETACHED"
	readyFD          = 3
)

// Detached reports whether this process was started by Detach.
func Detached() bool { return os.Getenv(detachedVariable) != "" }

// Detach runs this program again in a session of its own, and waits until that
// calls Ready or exits. It returns the status that the caller should exit with.
// Until Ready the daemon shares the caller's standard error, so a failed start
// explains itself there.
func Detach() (int, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer r.Close()
	cmd := &exec.Cmd{
		Path: self, Args: os.Args, Env: append(os.Environ(), detachedVariable+"=1"),
		Stderr: os.Stderr, ExtraFiles: []*os.File{w}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = cmd.Start()
	w.Close()
	if err != nil {
		return 0, err
	}
	if n, _ := r.Read(make([]byte, 1)); n == 1 {
		return 0, nil
	}
	err = cmd.Wait()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exit.ExitCode(), nil
	}
	return 0, fmt.Errorf("the daemon ended while starting: %v", cmd.ProcessState)
}

// Ready lets the waiting Detach return. Unless keepLog is set, standard error
// goes to the null device from now on.
func Ready(keepLog bool) error {
	if !keepLog {
		null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		defer null.Close()
		if err := unix.Dup2(int(null.Fd()), unix.Stderr); err != nil {
			return err
		}
	}
	pipe := os.NewFile(readyFD, "ready")
	// If the parent has been killed, no one is left to tell.
	_, _ = pipe.Write([]byte{1})
	return pipe.Close()
}

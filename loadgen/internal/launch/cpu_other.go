//go:build !linux

package launch

import (
	"errors"
	"os/exec"
	"syscall"
)

// allowedCPUs returns nothing, as processes cannot be pinned here.
func allowedCPUs() []int { return nil }

// PinSelf is supported only on Linux.
func PinSelf([]int) error { return errors.ErrUnsupported }

// MoveTo is supported only on Linux.
func MoveTo(int, []int) error { return errors.ErrUnsupported }

func startOn(cmd *exec.Cmd, _ []int) error {
	// In a group of its own, the server is spared a Ctrl-C meant for us.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	return cmd.Start()
}

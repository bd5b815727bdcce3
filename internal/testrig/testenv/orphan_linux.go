package testenv

import (
	"os/exec"
	"syscall"
)

// NoOrphan makes the kernel end cmd if the test binary dies without cleaning
// up, as it does when it times out.
func NoOrphan(cmd *exec.Cmd) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
}

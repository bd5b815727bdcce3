package launch

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// allowedCPUs lists the CPUs that this process may run on, or nothing where
// processes cannot be pinned.
func allowedCPUs() []int {
	var set unix.CPUSet
	if unix.SchedGetaffinity(0, &set) != nil {
		return nil
	}
	var cpus []int
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func confine(thread int, cpus []int) error {
	var set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	if err := unix.SchedSetaffinity(thread, &set); err != nil {
		return fmt.Errorf("cannot pin to CPUs %v: %w", cpus, err)
	}
	return nil
}

// MoveTo puts the calling thread on a CPU, and leaves it free to run on all of those given.
func MoveTo(cpu int, all []int) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return errors.Join(confine(0, []int{cpu}), confine(0, all))
}

// PinSelf confines every thread of this process, and sizes Go's scheduler to match.
func PinSelf(cpus []int) error {
	runtime.GOMAXPROCS(len(cpus))
	// The second pass catches a thread born of one that the first had not reached.
	for range 2 {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		for _, thread := range threads {
			id, err := strconv.Atoi(thread.Name())
			if err == nil {
				err = confine(id, cpus)
			}
			if err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}

// startOn forks from a thread that is confined for the moment, so the child
// sees its CPUs from the first instruction and sizes its thread pools by them.
func startOn(cmd *exec.Cmd, cpus []int) error {
	// In a group of its own, the server is spared a Ctrl-C meant for us.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if len(cpus) == 0 {
		return cmd.Start()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before := allowedCPUs()
	if err := confine(0, cpus); err != nil {
		return err
	}
	defer func() { _ = confine(0, before) }() // these were allowed a moment ago
	return cmd.Start()
}

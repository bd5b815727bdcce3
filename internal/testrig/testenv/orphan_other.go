//go:build !linux

package testenv

import "os/exec"

// NoOrphan does nothing: only Linux can tie a child's life to its parent's.
func NoOrphan(*exec.Cmd) {}

//go:build opencl

package testdevice

import (
	"os"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// Real returns the devices that are not emulated.
func Real() []Device { return []Device{{"opencl", newOpenCL}} }

func newOpenCL(t testing.TB) hetm.Device {
	t.Helper()
	if _, err := devices.ListOpenCL(); err != nil {
		testenv.Missing(t, err.Error())
	}
	d, err := devices.NewOpenCL(devices.OpenCLOptions{Device: os.Getenv(Choice)})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

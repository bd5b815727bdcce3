//go:build !opencl

package devices_test

import (
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
)

func TestTheDefaultBuildSaysHowToGetOpenCL(t *testing.T) {
	_, newErr := devices.NewOpenCL(devices.OpenCLOptions{})
	_, listErr := devices.ListOpenCL()
	for _, err := range []error{newErr, listErr} {
		if err == nil || !strings.Contains(err.Error(), "-tags opencl") {
			t.Errorf("got %v", err)
		}
	}
}

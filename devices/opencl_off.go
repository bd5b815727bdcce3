//go:build !opencl

package devices

import (
	"errors"

	"github.com/hetmcached/hetmcached/hetm"
)

var errNoOpenCL = errors.New("this build has no OpenCL: install the OpenCL headers and loader, then run `go build -tags opencl ./cmd/hetmcached`")

func newOpenCL(OpenCLOptions) (hetm.Device, error) { return nil, errNoOpenCL }

func listOpenCL() ([]string, error) { return nil, errNoOpenCL }

func describeOpenCL(hetm.Device) Description { return Description{} }

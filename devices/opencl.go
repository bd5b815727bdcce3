//go:build !opencl

package devices

import (
	"errors"

	"github.com/hetmcached/hetmcached/hetm"
)

// OpenCLOptions chooses an OpenCL device.
type OpenCLOptions struct {
	// Device is an index into ListOpenCL, or part of a name. Empty picks the best.
	Device string
}

var errNoOpenCL = errors.New("this build has no OpenCL: install the OpenCL headers and loader, then run `go build -tags opencl ./cmd/hetmcached`")

// NewOpenCL needs a build with the opencl tag.
func NewOpenCL(OpenCLOptions) (hetm.Device, error) { return nil, errNoOpenCL }

// ListOpenCL needs a build with the opencl tag.
func ListOpenCL() ([]string, error) { return nil, errNoOpenCL }

package devices

import "github.com/hetmcached/hetmcached/hetm"

// OpenCLOptions chooses an OpenCL device.
type OpenCLOptions struct {
	// Device is an index into ListOpenCL, or part of a name. Empty picks the best:
	// a GPU before any other kind, and then the one with the most memory.
	Device string
}

// NewOpenCL returns a device that runs kernels' OpenCL C. It needs a build with
// the opencl tag.
func NewOpenCL(o OpenCLOptions) (hetm.Device, error) { return newOpenCL(o) }

// ListOpenCL describes each OpenCL device of this machine. If there is none, the
// error says what to install.
func ListOpenCL() ([]string, error) { return listOpenCL() }

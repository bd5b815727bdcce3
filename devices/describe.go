package devices

import "github.com/hetmcached/hetmcached/hetm"

// Description says what a device is, for logs and bug reports.
type Description struct {
	// Name is the model that the driver reports, or the emulator and its guest.
	Name string
	// Kind is "gpu", "cpu", "accelerator" or "emulated".
	Kind string
	// Runtime names the OpenCL platform, and its and the driver's versions.
	Runtime string
	// Memory is in bytes, and 0 for the emulator.
	Memory int64
	// HostMemory says that the device's replica comes out of the host's memory.
	HostMemory bool
}

// Describe needs no Open. It returns the zero value for a device that this
// package did not make.
func Describe(d hetm.Device) Description {
	if e, ok := d.(*emulator); ok {
		return Description{Name: "emulator (" + string(e.opts.Guest) + ")", Kind: "emulated", HostMemory: true}
	}
	return describeOpenCL(d)
}

//go:build !opencl

package testdevice

// Real returns the devices that are not emulated: none, without the opencl tag.
func Real() []Device { return nil }

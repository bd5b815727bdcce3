// Package testdevice lists the devices of this build, for tests to range over.
package testdevice

import (
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
)

// Choice names the environment variable that picks the OpenCL device to test.
// It takes what --opencl-device does.
const Choice = "HETM_TEST_OPENCL_DEVICE"

// Device is a kind of device.
type Device struct {
	Name string
	// New returns one that is not yet open. It ends the test, through
	// testenv.Missing, if this machine has none.
	New func(testing.TB) hetm.Device
}

// All returns the emulator under each of its guests, and then Real.
func All() []Device {
	return append([]Device{emulator(devices.PRSTM), emulator(devices.Redux)}, Real()...)
}

func emulator(guest devices.Guest) Device {
	return Device{string(guest), func(t testing.TB) hetm.Device {
		t.Helper()
		d, err := devices.NewEmulator(devices.EmulatorOptions{Guest: guest, Threads: 2})
		if err != nil {
			t.Fatal(err)
		}
		return d
	}}
}

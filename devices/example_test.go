package devices_test

import (
	"fmt"
	"log"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
)

// A cache whose second replica is behind an emulated PCIe bus.
func ExampleNewEmulator() {
	device, err := devices.NewEmulator(devices.EmulatorOptions{Bus: devices.PCIe()})
	if err != nil {
		log.Fatal(err)
	}
	c, err := cache.New(cache.Options{Dispatch: dispatch.Options{Device: device, Mode: dispatch.Affinity}})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	for i := range 100 {
		if err := c.Set(fmt.Sprint(i), []byte("value"), 0); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println("the device committed some:", c.Stats().Dispatch.DeviceCommits > 0)
	// Output: the device committed some: true
}

package main

import (
	"io"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/internal/devicecheck"
)

// logDevice names the device, since "the best" may be a runtime on the CPU
// where a GPU's driver is missing or not allowed.
func (n *node) logDevice() {
	if n.config.device != deviceOpenCL {
		return
	}
	d := n.device
	n.log.Info("device", zap.String("name", d.Name), zap.String("kind", d.Kind), zap.Int64("memory_mib", d.Memory/mib), zap.String("runtime", d.Runtime))
	if d.Kind == "cpu" && n.config.openCL.Device == "" {
		n.log.Warn("found no GPU, so OpenCL kernels run on the CPU's own cores: check the GPU's driver and this user's groups, or confirm the choice with --opencl-device")
	}
}

// runDeviceCheck prefers OpenCL to the default, which nobody has a reason to check.
func (c *config) runDeviceCheck(w io.Writer) error {
	o := devicecheck.Options{NewDevice: c.newDevice, Region: c.cache.Region, Workers: c.cache.Dispatch.Workers}
	if !c.deviceChosen {
		if _, err := devices.ListOpenCL(); err == nil || c.openCL.Device != "" {
			c.device = deviceOpenCL
		} else {
			o.Note = "checking the emulator, because " + err.Error()
		}
	}
	return devicecheck.Run(w, o)
}

//go:build opencl

package devices

import (
	"strings"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/devices/internal/opencl"
	"github.com/hetmcached/hetmcached/hetm"
)

func newOpenCL(o OpenCLOptions) (hetm.Device, error) {
	hardware, err := opencl.Find(o.Device)
	if err != nil {
		return nil, err
	}
	return opencl.New(hardware), nil
}

func listOpenCL() ([]string, error) {
	all, err := cl.Devices()
	var names []string
	for _, d := range all {
		names = append(names, d.String())
	}
	return names, err
}

func describeOpenCL(d hetm.Device) Description {
	h, ok := opencl.Hardware(d)
	if !ok {
		return Description{}
	}
	return Description{
		Name: h.Name, Kind: strings.ToLower(string(h.Kind)), Runtime: h.Platform + ", " + h.Version + ", driver " + h.Driver,
		Memory: int64(h.Memory), HostMemory: h.HostMemory || h.Kind == cl.CPU,
	}
}

//go:build opencl

package opencl

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
)

// Find returns the device with the given index, or else the best of those whose
// description contains which.
func Find(which string) (cl.Device, error) {
	all, err := cl.Devices()
	if err != nil {
		return cl.Device{}, err
	}
	return choose(all, which)
}

func choose(all []cl.Device, which string) (cl.Device, error) {
	var matches []cl.Device
	// A larger number is part of a name, such as 4090.
	if i, err := strconv.Atoi(which); err == nil && i < max(len(all), 100) {
		if i >= 0 && i < len(all) {
			matches = all[i : i+1]
		}
	} else {
		for _, d := range all {
			if strings.Contains(strings.ToLower(d.String()), strings.ToLower(which)) {
				matches = append(matches, d)
			}
		}
	}
	if len(matches) == 0 {
		var choices []string
		for i, d := range all {
			choices = append(choices, fmt.Sprintf("%d for %s", i, d))
		}
		return cl.Device{}, fmt.Errorf("no OpenCL device matches %q: use %s", which, strings.Join(choices, ", or "))
	}
	best := slices.MaxFunc(matches, func(a, b cl.Device) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Memory, b.Memory))
	})
	if lack := lacks(best); lack != "" {
		return cl.Device{}, fmt.Errorf("OpenCL device %s lacks %s: choose another, or update its driver", best, lack)
	}
	return best, nil
}

func rank(d cl.Device) int {
	if lacks(d) != "" {
		return -1
	}
	return slices.Index([]cl.Kind{cl.CPU, cl.Accelerator, cl.GPU}, d.Kind)
}

func lacks(d cl.Device) string {
	switch {
	case strings.HasPrefix(d.Version, "OpenCL 1.0"), strings.HasPrefix(d.Version, "OpenCL 1.1"):
		return "OpenCL 1.2"
	case !d.Compiler:
		return "a compiler"
	case !d.LittleEndian:
		return "little-endian words"
	}
	return ""
}

//go:build opencl

package cl

/*
#cgo !darwin LDFLAGS: -lOpenCL
#cgo darwin LDFLAGS: -framework OpenCL
#include "api.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unsafe"
)

// Device describes an OpenCL device.
type Device struct {
	Name, Platform string
	Version        string // as "OpenCL 1.2 …"
	Driver         string // its version
	Kind           Kind
	Units          int  // compute units
	GroupSize      int  // the most work-items in a work-group
	Memory         int  // bytes
	MaxBuffer      int  // bytes
	HostMemory     bool // its memory is the host's
	LittleEndian   bool
	Compiler       bool

	id C.cl_device_id
}

// Kind is a sort of processor.
type Kind string

// The kinds.
const (
	GPU         Kind = "GPU"
	CPU         Kind = "CPU"
	Accelerator Kind = "accelerator"
)

func (d Device) String() string {
	return fmt.Sprintf("%s (%s, %d MiB, %s)", d.Name, d.Kind, d.Memory>>20, d.Platform)
}

var errNoDevice = errors.New("no OpenCL device found: install your GPU's OpenCL driver, or pocl-opencl-icd to run kernels on the CPU")

// Devices returns the devices of every platform, and an error if there is none.
func Devices() ([]Device, error) {
	all := discover()
	if len(all) == 0 {
		return nil, errNoDevice
	}
	return slices.Clone(all), nil
}

// discover runs once, since not every runtime can start from two threads at a time.
var discover = sync.OnceValue(func() (all []Device) {
	defer KeepSignals()()
	var platforms [32]C.cl_platform_id
	var n C.cl_uint
	if C.clGetPlatformIDs(C.cl_uint(len(platforms)), &platforms[0], &n) != C.CL_SUCCESS {
		return nil
	}
	for _, platform := range platforms[:min(int(n), len(platforms))] {
		var ids [64]C.cl_device_id
		// A driver without its hardware fails here, and must not hide the others.
		if C.clGetDeviceIDs(platform, C.CL_DEVICE_TYPE_ALL, C.cl_uint(len(ids)), &ids[0], &n) != C.CL_SUCCESS {
			continue
		}
		for _, id := range ids[:min(int(n), len(ids))] {
			all = append(all, describe(platform, id))
		}
	}
	return all
})

func describe(platform C.cl_platform_id, id C.cl_device_id) Device {
	var platformName label
	C.clGetPlatformInfo(platform, C.CL_PLATFORM_NAME, C.size_t(len(platformName)), unsafe.Pointer(&platformName), nil)
	d := Device{
		id:           id,
		Name:         info[label](id, C.CL_DEVICE_NAME).String(),
		Platform:     platformName.String(),
		Version:      info[label](id, C.CL_DEVICE_VERSION).String(),
		Driver:       info[label](id, C.CL_DRIVER_VERSION).String(),
		Kind:         Accelerator,
		Units:        int(info[uint32](id, C.CL_DEVICE_MAX_COMPUTE_UNITS)),
		GroupSize:    int(info[uintptr](id, C.CL_DEVICE_MAX_WORK_GROUP_SIZE)),
		Memory:       int(info[uint64](id, C.CL_DEVICE_GLOBAL_MEM_SIZE)),
		MaxBuffer:    int(info[uint64](id, C.CL_DEVICE_MAX_MEM_ALLOC_SIZE)),
		HostMemory:   info[uint32](id, C.CL_DEVICE_HOST_UNIFIED_MEMORY) != 0,
		LittleEndian: info[uint32](id, C.CL_DEVICE_ENDIAN_LITTLE) != 0,
		Compiler:     info[uint32](id, C.CL_DEVICE_COMPILER_AVAILABLE) != 0,
	}
	switch kind := info[uint64](id, C.CL_DEVICE_TYPE); {
	case kind&C.CL_DEVICE_TYPE_CPU != 0:
		d.Kind = CPU
	case kind&C.CL_DEVICE_TYPE_GPU != 0:
		d.Kind = GPU
	}
	return d
}

// label is room for a C string.
type label [1024]byte

func (l label) String() string { return text(l[:]) }

func text(b []byte) string {
	s, _, _ := strings.Cut(string(b), "\x00")
	return strings.TrimSpace(s)
}

// info returns zero for what the device will not tell.
func info[T uint32 | uint64 | uintptr | label](id C.cl_device_id, name C.cl_device_info) (v T) {
	C.clGetDeviceInfo(id, name, C.size_t(unsafe.Sizeof(v)), unsafe.Pointer(&v), nil)
	return v
}

// check turns the status that a step returned into an error.
func check(step string, status C.cl_int) error {
	switch status {
	case C.CL_SUCCESS:
		return nil
	case C.CL_MEM_OBJECT_ALLOCATION_FAILURE, C.CL_OUT_OF_RESOURCES:
		return fmt.Errorf("%s: the device is out of memory or other resources (OpenCL error %d): use a smaller region, or stop its other users", step, status)
	case C.CL_OUT_OF_HOST_MEMORY:
		return fmt.Errorf("%s: the host is out of memory (OpenCL error %d): use a smaller region", step, status)
	case C.CL_DEVICE_NOT_AVAILABLE:
		return fmt.Errorf("%s: the device is not available (OpenCL error %d): stop its other users, or choose another", step, status)
	}
	return fmt.Errorf("%s: OpenCL error %d", step, status)
}

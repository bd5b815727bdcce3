//go:build opencl

package cl

// #include "api.h"
import "C"

import (
	"fmt"
	"slices"
	"unsafe"
)

// Context owns everything that is made from it, until Close.
type Context struct {
	device   Device
	id       C.cl_context
	queues   []*Queue
	buffers  []*Buffer
	releases []func()
}

// NewContext starts using a device.
func NewContext(d Device) (*Context, error) {
	var status C.cl_int
	id := d.id
	context := C.clCreateContext(nil, 1, &id, nil, nil, &status)
	if err := check("creating a context", status); err != nil {
		return nil, err
	}
	return &Context{device: d, id: context}, nil
}

// Close waits for the queues, which may still be using host memory, and frees all.
func (c *Context) Close() {
	for _, q := range c.queues {
		C.clFinish(q.id)
		q.dropMark()
		C.clReleaseCommandQueue(q.id)
	}
	for _, release := range slices.Backward(c.releases) {
		release()
	}
	for _, b := range c.buffers {
		b.free()
	}
	C.clReleaseContext(c.id)
}

// Buffer is device memory.
type Buffer struct {
	// Host mirrors a staged buffer. It is outside Go's heap, so that a transfer
	// may go on after the call that queued it has returned.
	Host []byte

	id   C.cl_mem
	size int
}

// NewBuffer allocates size bytes, whose contents are undefined.
func (c *Context) NewBuffer(size int) (*Buffer, error) {
	if size > c.device.MaxBuffer {
		return nil, fmt.Errorf("a buffer of %d bytes is past the device's largest, %d: use a smaller region, log or shadow", size, c.device.MaxBuffer)
	}
	var status C.cl_int
	id := C.clCreateBuffer(c.id, C.CL_MEM_READ_WRITE, C.size_t(size), nil, &status)
	if err := check(fmt.Sprintf("allocating %d bytes", size), status); err != nil {
		return nil, err
	}
	b := &Buffer{id: id, size: size}
	c.buffers = append(c.buffers, b)
	return b, nil
}

// NewStaged is NewBuffer with a mirror on the host.
func (c *Context) NewStaged(size int) (*Buffer, error) {
	b, err := c.NewBuffer(size)
	if err == nil {
		b.Host = unsafe.Slice((*byte)(C.malloc(C.size_t(size))), size)
	}
	return b, err
}

// Free releases a buffer that no queued command uses.
func (c *Context) Free(b *Buffer) {
	c.buffers = slices.DeleteFunc(c.buffers, func(other *Buffer) bool { return other == b })
	b.free()
}

func (b *Buffer) free() {
	C.clReleaseMemObject(b.id)
	C.free(unsafe.Pointer(unsafe.SliceData(b.Host)))
	*b = Buffer{}
}

// Program is compiled OpenCL C.
type Program struct {
	context *Context
	id      C.cl_program
}

// Build compiles source. Its error carries the compiler's messages.
func (c *Context) Build(source string) (*Program, error) {
	code, options := C.CString(source), C.CString("-cl-std=CL1.2 -w")
	defer C.free(unsafe.Pointer(code))
	defer C.free(unsafe.Pointer(options))
	var status C.cl_int
	id := C.clCreateProgramWithSource(c.id, 1, &code, nil, &status)
	if err := check("loading the kernels", status); err != nil {
		return nil, err
	}
	c.releases = append(c.releases, func() { C.clReleaseProgram(id) })
	device := c.device.id
	if status = C.clBuildProgram(id, 1, &device, options, nil, nil); status == C.CL_BUILD_PROGRAM_FAILURE {
		var n C.size_t
		C.clGetProgramBuildInfo(id, device, C.CL_PROGRAM_BUILD_LOG, 0, nil, &n)
		log := make([]byte, n+1)
		C.clGetProgramBuildInfo(id, device, C.CL_PROGRAM_BUILD_LOG, n, unsafe.Pointer(&log[0]), nil)
		return nil, fmt.Errorf("the kernels do not compile:\n%s", text(log))
	}
	return &Program{c, id}, check("compiling the kernels", status)
}

// Kernel is an entry point of a program.
type Kernel struct {
	id    C.cl_kernel
	name  string
	group int // work-items in a work-group
	bound int // arguments that Bind has set
}

// Kernel finds an entry point.
func (p *Program) Kernel(name string) (*Kernel, error) {
	cName := C.CString(name)
	defer C.free(unsafe.Pointer(cName))
	var status C.cl_int
	id := C.clCreateKernel(p.id, cName, &status)
	if err := check("finding "+name, status); err != nil {
		return nil, err
	}
	p.context.releases = append(p.context.releases, func() { C.clReleaseKernel(id) })
	size := func(what C.cl_kernel_work_group_info) int {
		var n C.size_t
		C.clGetKernelWorkGroupInfo(id, p.context.device.id, what, C.size_t(unsafe.Sizeof(n)), unsafe.Pointer(&n), nil)
		return max(1, int(n))
	}
	group := min(size(C.CL_KERNEL_PREFERRED_WORK_GROUP_SIZE_MULTIPLE), size(C.CL_KERNEL_WORK_GROUP_SIZE))
	return &Kernel{id: id, name: name, group: group}, nil
}

// Arg is an argument of a kernel.
type Arg struct {
	buffer *Buffer
	number uint64
}

// Arg passes the buffer as a global pointer.
func (b *Buffer) Arg() Arg { return Arg{buffer: b} }

// Ulong passes a number as a ulong.
func Ulong[T ~int | ~uint64](n T) Arg { return Arg{number: uint64(n)} }

// Bind sets the next arguments for every later Run.
func (k *Kernel) Bind(args ...Arg) error {
	err := k.set(args)
	k.bound += len(args)
	return err
}

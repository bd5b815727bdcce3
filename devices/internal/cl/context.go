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
		q.forget()
	}
	for _, release := range slices.Backward(c.releases) {
		release()
	}
	C.clReleaseContext(c.id)
}

// Buffer is device memory.
type Buffer struct {
	// Host mirrors a staged buffer. It is pinned, so the device copies it without
	// the CPU, and a transfer may go on after the call that queued it has returned.
	Host []byte

	id   C.cl_mem
	size int
}

// NewBuffer allocates size bytes, whose contents are undefined.
func (c *Context) NewBuffer(size int) (*Buffer, error) { return c.allocate(size, 0) }

func (c *Context) allocate(size int, flags C.cl_mem_flags) (*Buffer, error) {
	if size > c.device.MaxBuffer {
		return nil, fmt.Errorf("a buffer of %d bytes is past the device's largest, %d: use another device", size, c.device.MaxBuffer)
	}
	var status C.cl_int
	id := C.clCreateBuffer(c.id, C.CL_MEM_READ_WRITE|flags, C.size_t(size), nil, &status)
	if err := check(fmt.Sprintf("allocating %d bytes", size), status); err != nil {
		return nil, err
	}
	c.releases = append(c.releases, func() { C.clReleaseMemObject(id) })
	return &Buffer{id: id, size: size}, nil
}

// NewStaged is NewBuffer with a mirror on the host. OpenCL's way to pinned memory
// is a second buffer, which stays mapped and which no kernel sees.
func (c *Context) NewStaged(q *Queue, size int) (*Buffer, error) {
	b, err := c.NewBuffer(size)
	if err != nil {
		return nil, err
	}
	pinned, err := c.allocate(size, C.CL_MEM_ALLOC_HOST_PTR)
	if err != nil {
		return nil, err
	}
	var status C.cl_int
	host := C.clEnqueueMapBuffer(q.id, pinned.id, C.CL_TRUE, C.CL_MAP_READ|C.CL_MAP_WRITE, 0, C.size_t(size), 0, nil, nil, &status)
	if err := check(fmt.Sprintf("pinning %d bytes", size), status); err != nil {
		return nil, err
	}
	c.releases = append(c.releases, func() {
		C.clEnqueueUnmapMemObject(q.id, pinned.id, host, 0, nil, nil)
		C.clFinish(q.id)
	})
	b.Host = unsafe.Slice((*byte)(host), size)
	return b, nil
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

// Name is that of the entry point.
func (k *Kernel) Name() string { return k.name }

// MaxItems keeps every launch the same shape: PoCL compiles a kernel once more
// for a grid of 65,535 work-items or more.
const MaxItems = 1 << 15

// Items is how many work-items Run starts when asked for n: at least one, and
// maybe fewer than n, so kernels must stride.
func (k *Kernel) Items(n int) int {
	return min((max(n, 1)+k.group-1)/k.group, MaxItems/k.group) * k.group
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

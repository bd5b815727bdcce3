//go:build opencl

package cl

/*
#include "api.h"

// These take by value what OpenCL takes by address, which in Go would allocate.

static cl_int set_buffer(cl_kernel k, cl_uint i, cl_mem m) { return clSetKernelArg(k, i, sizeof m, &m); }
static cl_int set_ulong(cl_kernel k, cl_uint i, cl_ulong n) { return clSetKernelArg(k, i, sizeof n, &n); }

static cl_int run(cl_command_queue q, cl_kernel k, size_t items, size_t group) {
	return clEnqueueNDRangeKernel(q, k, 1, NULL, &items, &group, 0, NULL, NULL);
}

static cl_int read_after(cl_command_queue q, cl_event e, cl_mem m, size_t at, size_t n, void *dst) {
	return clEnqueueReadBuffer(q, m, CL_TRUE, at, n, dst, e ? 1 : 0, e ? &e : NULL, NULL);
}
*/
import "C"

import "unsafe"

// Queue runs commands in order. After one fails the rest are dropped, and each
// method that returns an error returns that one.
type Queue struct {
	id   C.cl_command_queue
	mark C.cl_event
	busy bool
	err  error
}

// NewQueue adds a queue, which may run beside the others.
func (c *Context) NewQueue() (*Queue, error) {
	var status C.cl_int
	id := C.clCreateCommandQueue(c.id, c.device.id, 0, &status)
	if err := check("creating a queue", status); err != nil {
		return nil, err
	}
	q := &Queue{id: id}
	c.queues = append(c.queues, q)
	return q, nil
}

// Fill queues setting every word of b, whose size is a multiple of 4.
func (q *Queue) Fill(b *Buffer, word uint32) {
	if q.busy = true; q.err == nil {
		q.err = check("clearing a buffer", C.clEnqueueFillBuffer(q.id, b.id, unsafe.Pointer(&word), 4, 0, C.size_t(b.size), 0, nil, nil))
	}
}

// Send queues a copy of b.Host[from:to], which must not change until the next
// Read or Finish returns.
func (q *Queue) Send(b *Buffer, from, to int) {
	if q.busy = true; q.err == nil && from < to {
		src := b.Host[from:to]
		q.err = check("copying to the device", C.clEnqueueWriteBuffer(q.id, b.id, C.CL_FALSE, C.size_t(from), C.size_t(len(src)), unsafe.Pointer(&src[0]), 0, nil, nil))
	}
}

// maxItems keeps every launch the same shape: PoCL compiles a kernel once more
// for a grid of 65,535 work-items or more.
const maxItems = 1 << 15

// Run queues a kernel with the arguments that follow its bound ones. It starts
// at least one work-item, but maybe fewer than asked, so kernels must stride.
func (q *Queue) Run(k *Kernel, items int, args ...Arg) {
	if q.busy = true; q.err == nil {
		q.err = k.set(args)
	}
	if q.err == nil {
		groups := (min(max(items, 1), maxItems) + k.group - 1) / k.group
		q.err = check(k.name, C.run(q.id, k.id, C.size_t(groups*k.group), C.size_t(k.group)))
	}
}

func (k *Kernel) set(args []Arg) error {
	for i, a := range args {
		var status C.cl_int
		if a.buffer != nil {
			status = C.set_buffer(k.id, C.cl_uint(k.bound+i), a.buffer.id)
		} else {
			status = C.set_ulong(k.id, C.cl_uint(k.bound+i), C.cl_ulong(a.number))
		}
		if err := check(k.name, status); err != nil {
			return err
		}
	}
	return nil
}

// Read waits for the queue, and copies from b at an offset.
func (q *Queue) Read(b *Buffer, at int, dst []byte) error { return q.ReadAfter(q, b, at, dst) }

// ReadAfter is Read that also waits for another queue to reach its last Mark.
// It may overlap any use of that queue but Mark.
func (q *Queue) ReadAfter(other *Queue, b *Buffer, at int, dst []byte) error {
	var event C.cl_event
	if other != q {
		event = other.mark
	}
	if q.err == nil && len(dst) > 0 {
		q.err = check("copying from the device", C.read_after(q.id, event, b.id, C.size_t(at), C.size_t(len(dst)), unsafe.Pointer(&dst[0])))
		q.busy = false
	}
	return q.err
}

// Mark is Flush that notes the queue's end, for ReadAfter.
func (q *Queue) Mark() error {
	if q.dropMark(); q.err == nil {
		var event C.cl_event
		q.err = check("marking a queue", C.clEnqueueMarkerWithWaitList(q.id, 0, nil, &event))
		q.mark = event
	}
	return q.Flush()
}

func (q *Queue) dropMark() {
	if q.mark != nil {
		C.clReleaseEvent(q.mark)
		q.mark = nil
	}
}

// Flush starts what is queued, without waiting for it.
func (q *Queue) Flush() error {
	if q.err == nil {
		q.err = check("starting a queue", C.clFlush(q.id))
	}
	return q.err
}

// Finish waits for the queue.
func (q *Queue) Finish() error {
	if q.err == nil && q.busy {
		q.err, q.busy = check("waiting for the device", C.clFinish(q.id)), false
	}
	return q.err
}

//go:build opencl

package cl

/*
#include "api.h"

// These take and return by value what OpenCL passes by address, which in Go would allocate.

typedef struct { cl_int status; cl_event event; } queued;

static cl_int set_buffer(cl_kernel k, cl_uint i, cl_mem m) { return clSetKernelArg(k, i, sizeof m, &m); }
static cl_int set_ulong(cl_kernel k, cl_uint i, cl_ulong n) { return clSetKernelArg(k, i, sizeof n, &n); }

static queued queue_run(cl_command_queue q, cl_event after, cl_kernel k, size_t items, size_t group) {
	queued c = {0};
	c.status = clEnqueueNDRangeKernel(q, k, 1, NULL, &items, &group, after ? 1 : 0, after ? &after : NULL, &c.event);
	return c;
}

static queued queue_fill(cl_command_queue q, cl_mem m, size_t n, cl_uint word) {
	queued c = {0};
	c.status = clEnqueueFillBuffer(q, m, &word, sizeof word, 0, n, 0, NULL, &c.event);
	return c;
}

static queued queue_write(cl_command_queue q, cl_mem m, size_t at, size_t n, void *src) {
	queued c = {0};
	c.status = clEnqueueWriteBuffer(q, m, CL_FALSE, at, n, src, 0, NULL, &c.event);
	return c;
}

static queued queue_read(cl_command_queue q, cl_mem m, size_t at, size_t n, void *dst) {
	queued c = {0};
	c.status = clEnqueueReadBuffer(q, m, CL_FALSE, at, n, dst, 0, NULL, &c.event);
	return c;
}

static cl_int progress(cl_event e) {
	cl_int state, status = clGetEventInfo(e, CL_EVENT_COMMAND_EXECUTION_STATUS, sizeof state, &state, NULL);
	return status == CL_SUCCESS ? state : status;
}

static cl_int synchronise(cl_event e) { return clWaitForEvents(1, &e); }
*/
import "C"

import (
	"time"
	"unsafe"
)

// Queue runs commands in order. After one fails the rest are dropped, and each
// method that returns an error returns that one.
type Queue struct {
	id       C.cl_command_queue
	commands []command // since the last Wait
	started  int       // how many of them
	lastRun  Event
	bell     *bell
	err      error
}

// command keeps its event, the only place where OpenCL reports an abnormal end.
type command struct {
	step  string
	event C.cl_event
}

// Event is a kernel's end. The zero value is one that has passed.
type Event struct{ id C.cl_event }

// NewQueue adds a queue, which may run beside the others.
func (c *Context) NewQueue() (*Queue, error) {
	bell, err := borrowBell()
	if err != nil {
		return nil, err
	}
	c.releases = append(c.releases, bell.giveBack)
	var status C.cl_int
	id := C.clCreateCommandQueue(c.id, c.device.id, 0, &status)
	if err := check("creating a queue", status); err != nil {
		return nil, err
	}
	c.releases = append(c.releases, func() { C.clReleaseCommandQueue(id) })
	q := &Queue{id: id, bell: bell}
	c.queues = append(c.queues, q)
	return q, nil
}

func (q *Queue) add(step string, c C.queued) {
	if q.err = check(step, c.status); q.err == nil {
		q.commands = append(q.commands, command{step, c.event})
	}
}

// Fill queues setting every word of b, whose size is a multiple of 4.
func (q *Queue) Fill(b *Buffer, word uint32) {
	if q.err == nil {
		q.add("clearing a buffer", C.queue_fill(q.id, b.id, C.size_t(b.size), C.cl_uint(word)))
	}
}

// Send queues a copy of b.Host[from:to], which must not change until Wait returns.
func (q *Queue) Send(b *Buffer, from, to int) {
	if src := b.Host[from:to]; q.err == nil && len(src) > 0 {
		q.add("copying to the device", C.queue_write(q.id, b.id, C.size_t(from), C.size_t(len(src)), unsafe.Pointer(&src[0])))
	}
}

// Receive queues a copy from b at an offset into dst, which is part of some
// buffer's Host and is undefined until Wait returns.
func (q *Queue) Receive(b *Buffer, at int, dst []byte) {
	if q.err == nil && len(dst) > 0 {
		q.add("copying from the device", C.queue_read(q.id, b.id, C.size_t(at), C.size_t(len(dst)), unsafe.Pointer(&dst[0])))
	}
}

// Run queues k.Items(items) work-items, with the arguments that follow the
// kernel's bound ones. They start after an event of another queue.
func (q *Queue) Run(k *Kernel, items int, after Event, args []Arg) {
	if q.err == nil {
		q.err = k.set(args)
	}
	if q.err == nil {
		c := C.queue_run(q.id, after.id, k.id, C.size_t(k.Items(items)), C.size_t(k.group))
		if q.add(k.name, c); q.err == nil {
			q.lastRun = Event{c.event}
		}
	}
}

// LastRun is the end of the last kernel queued. It is valid until Wait.
func (q *Queue) LastRun() Event { return q.lastRun }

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

// Start sets what is queued going, without waiting for it.
func (q *Queue) Start() error {
	if n := len(q.commands); q.err == nil && q.started < n {
		q.started = n
		if q.err = q.bell.ringAt(q.commands[n-1].event); q.err == nil {
			q.err = check("starting a queue", C.clFlush(q.id))
		}
	}
	return q.err
}

// A runtime may call back late, or never after a failure, so Wait also looks for
// itself, at intervals that grow between these.
const (
	firstLook = 200 * time.Microsecond
	laterLook = 2 * time.Millisecond
)

// Wait returns when every command has ended well, or one has not. It sleeps in
// Go's poller: some runtimes spin a core in their own blocking calls.
func (q *Queue) Wait() error {
	if q.Start() != nil || len(q.commands) == 0 {
		return q.err
	}
	left := q.commands
	for look := firstLook; len(left) > 0; {
		switch state := C.progress(left[0].event); {
		case state < 0:
			q.err = check(left[0].step+" ended abnormally", state)
			return q.err
		case state == C.CL_COMPLETE:
			left = left[1:]
		case !q.bell.wait(look):
			look = min(2*look, laterLook)
		}
	}
	// Asking for a status promises nothing of memory. This does, and returns at once.
	q.err = check("waiting for the device", C.synchronise(q.commands[len(q.commands)-1].event))
	q.forget()
	return q.err
}

func (q *Queue) forget() {
	for _, c := range q.commands {
		C.clReleaseEvent(c.event)
	}
	q.commands, q.started, q.lastRun = q.commands[:0], 0, Event{}
}

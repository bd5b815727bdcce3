package server

import (
	"runtime"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/hotkeys"
)

const (
	inputSize = 32 << 10
	maxBatch  = 256
	// minSlots is how many connections may run batches at once on a small
	// machine. More than its cores, because some are waiting for the device.
	minSlots = 24
)

type inputBuffer [inputSize]byte

// workspace is what a connection needs only while it has input to serve.
type workspace struct {
	conn     *conn
	batch    cache.Batch
	requests []request // one for each of batch.Ops
	out      output

	tally       tally
	began       time.Duration // Server.now when the input was read
	untilSample int           // operations before the next one that hotkeys sees
}

func (w *workspace) init() {
	w.batch.Grow = func(n int) []byte { return w.conn.growValues(n) }
	w.untilSample = hotkeys.Gap() - 1
}

// workspaces lends workspaces and input buffers. A slot bounds how many exist,
// however many connections are busy. One that waits for its client keeps its
// workspace but leaves its slot, so it cannot hold up the others.
//
// One that waits for the budget keeps its slot, as that wait is short. So that
// such waits leave slots for small requests, a connection that has just read
// large values needs a ticket too, and there are half as many.
type workspaces struct {
	slots   chan struct{}
	tickets chan struct{}
	idle    freeList[workspace]
	inputs  freeList[inputBuffer]
}

// freeList keeps up to its capacity of unused things. Unlike a sync.Pool it is
// bounded, and a collection does not turn it into garbage.
type freeList[T workspace | inputBuffer] struct {
	mu    sync.Mutex
	items []*T
}

// get returns the most recently used item, the likeliest to be in a CPU cache, or a new one.
func (l *freeList[T]) get() *T {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := len(l.items) - 1
	if last < 0 {
		return new(T)
	}
	item := l.items[last]
	l.items[last], l.items = nil, l.items[:last]
	return item
}

func (l *freeList[T]) put(item *T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.items) < cap(l.items) {
		l.items = append(l.items, item)
	}
}

func (p *workspaces) init() {
	slots := max(minSlots, 2*runtime.GOMAXPROCS(0))
	p.slots, p.tickets = make(chan struct{}, slots), make(chan struct{}, slots/2)
	p.idle.items = make([]*workspace, 0, slots)
	p.inputs.items = make([]*inputBuffer, 0, 4*slots) // also held by those who wait in mid-request
}

func (c *conn) borrow() {
	p := &c.srv.workspaces
	if c.readLarge {
		p.tickets <- struct{}{}
		c.ticket, c.readLarge = true, false
	}
	p.slots <- struct{}{}
	c.slot = true
	w := p.idle.get()
	if w.batch.Grow == nil {
		w.init()
	}
	c.w, w.conn = w, c
	if c.in == nil {
		c.in = p.inputs.get()
	}
}

func (c *conn) giveBack() {
	p := &c.srv.workspaces
	c.publish()
	c.w.conn = nil
	p.idle.put(c.w)
	c.w = nil
	if c.buffered == 0 {
		p.inputs.put(c.in)
		c.in = nil
	}
	c.leaveSlot()
}

// leaveSlot comes before any wait that depends on a client.
func (c *conn) leaveSlot() {
	if c.slot {
		c.slot = false
		<-c.srv.workspaces.slots
	}
	if c.ticket {
		c.ticket = false
		<-c.srv.workspaces.tickets
	}
}

// growValues lends the batch memory for values that its own buffer cannot hold.
func (c *conn) growValues(n int) []byte {
	if c.frame.size > 0 {
		return make([]byte, n) // the lease holds the request, a store, which reads no value
	}
	c.readLarge = true
	c.lease.Release()
	return c.lease.Acquire(n)
}

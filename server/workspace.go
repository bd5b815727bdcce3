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
	minSlots = 32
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

// workspaces lends workspaces and input buffers. A slot bounds how many exist,
// however many connections are busy; one that stalls keeps its workspace but
// leaves its slot, so it cannot hold up the others.
type workspaces struct {
	slots  chan struct{}
	idle   sync.Pool
	inputs sync.Pool
}

func (p *workspaces) init() {
	p.slots = make(chan struct{}, max(minSlots, 2*runtime.GOMAXPROCS(0)))
	p.inputs.New = func() any { return new(inputBuffer) }
	p.idle.New = func() any {
		w := &workspace{out: output{buf: make([]byte, 0, outputSize)}, untilSample: hotkeys.Gap() - 1}
		w.batch.Grow = func(n int) []byte { return w.conn.growValues(n) }
		return w
	}
}

func (p *workspaces) input() *inputBuffer { return p.inputs.Get().(*inputBuffer) }

func (c *conn) borrow() {
	p := &c.srv.workspaces
	p.slots <- struct{}{}
	c.slot = true
	c.w = p.idle.Get().(*workspace)
	c.w.conn = c
	if c.in == nil {
		c.in = p.input()
	}
}

func (c *conn) giveBack() {
	p := &c.srv.workspaces
	c.publish()
	c.w.conn = nil
	p.idle.Put(c.w)
	c.w = nil
	if c.buffered == 0 {
		p.inputs.Put(c.in)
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
}

// growValues lends the batch memory for values that its own buffer cannot hold.
func (c *conn) growValues(n int) []byte {
	if c.frame.size > 0 {
		return make([]byte, n) // the lease holds the request, a store, which reads no value
	}
	c.lease.Release()
	if mem := c.lease.TryAcquire(n); mem != nil {
		return mem
	}
	c.leaveSlot()
	return c.lease.Acquire(n)
}

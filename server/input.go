package server

import "runtime"

// frame is one request, line or header included, read straight into the lease.
type frame struct {
	size int       // 0 when there is none
	read int       // bytes of it received
	mem  []byte    // the lease's memory, unless it has been spilled
	live [1][]byte // mem[:read], as Park wants it
}

// pump serves all the input that is waiting, and reports whether the connection is done.
func (c *conn) pump() (done bool) {
	c.borrow()
	for turn := 1; c.step(); turn++ {
		phase := c.srv.phase.Load()
		if turn > c.srv.opts.RequestsPerTurn && phase == draining && !c.midRequest() || phase == cutOff {
			c.closing = true // this client would never pause
			break
		}
		if turn%c.srv.opts.RequestsPerTurn == 0 {
			c.w.tally.yields++
			c.giveBack()
			runtime.Gosched()
			c.borrow()
		}
	}
	c.giveBack()
	if c.midRequest() {
		c.setAwaiting(awaitingRest)
		return c.closing
	}
	c.setAwaiting(awaitingRequest)
	return c.closing || c.srv.phase.Load() != serving
}

func (c *conn) midRequest() bool {
	return c.buffered > 0 || c.skip > 0 || c.frame.size > 0 || c.longLine || c.multi.open
}

func (c *conn) setAwaiting(what uint32) {
	if c.awaiting.Load() != what {
		c.awaiting.Store(what)
	}
}

// step reads once and answers what that completes. It reports whether to read again.
func (c *conn) step() bool {
	if c.frame.size > 0 {
		return c.stepFrame()
	}
	n := c.read(c.in[c.buffered:])
	if n == 0 {
		return false
	}
	in := c.in[:c.buffered+n]
	used, need := c.parse(in)
	c.run()
	c.flush()
	if c.closing {
		return false
	}
	c.buffered = len(in) - used
	if need > inputSize {
		c.beginFrame(in[used:], need)
	} else if used > 0 {
		copy(in, in[used:])
	}
	return true
}

// read returns 0 when nothing is waiting or the input has ended.
func (c *conn) read(p []byte) int {
	n, err := c.stream.Read(p)
	if n == 0 && err == nil && c.secure == nil {
		n, err = c.poll(p)
	}
	if err != nil {
		c.closing = true
	}
	if n > 0 {
		c.noteInput()
		c.w.tally.bytesRead += uint64(n)
		c.w.began = c.srv.now()
		c.lastActive.Store(int64(c.w.began))
	}
	return n
}

// parse queues or answers the whole requests in in, and returns the bytes they
// took. If the next request's size is known, need is that size.
func (c *conn) parse(in []byte) (used, need int) {
	if c.protocol == Auto {
		c.protocol = ASCII
		if in[0] == magicRequest {
			c.protocol = Binary
		}
	}
	for used < len(in) && !c.closing {
		rest := in[used:]
		var size int
		switch {
		case c.skip > 0:
			size = min(c.skip, len(rest))
			c.skip -= size
		case c.protocol == Binary:
			size = c.parseBinary(rest)
		case c.longLine:
			size = c.continueLongLine(rest)
		default:
			size = c.parseText(rest)
		}
		if size == 0 || size > len(rest) {
			return used, size
		}
		used += size
	}
	return used, 0
}

func (c *conn) beginFrame(start []byte, size int) {
	mem := c.lease.TryAcquire(size)
	if mem == nil {
		c.giveBack() // start stays, as the input buffer is not empty
		defer c.borrow()
		mem = c.lease.Acquire(size)
	}
	c.frame = frame{size: size, read: copy(mem, start), mem: mem}
	c.buffered = 0
	c.parkFrame()
}

func (c *conn) parkFrame() {
	f := &c.frame
	if f.mem != nil {
		f.live[0] = f.mem[:f.read]
		c.lease.Park(f.live[:])
	}
}

func (c *conn) stepFrame() bool {
	f := &c.frame
	file, err := c.lease.Resume()
	if file != nil {
		f.mem = nil
	}
	for err == nil && f.read < f.size {
		var n int
		if file == nil {
			n = c.read(f.mem[f.read:f.size])
		} else if n = c.read(c.in[:min(inputSize, f.size-f.read)]); n > 0 {
			err = file.Append(c.in[:n])
		}
		if n == 0 {
			c.parkFrame()
			return false
		}
		f.read += n
	}
	if err == nil && file != nil {
		c.leaveSlot()
		f.mem, err = c.lease.Reload()
	}
	if err != nil {
		c.fail(err)
		return false
	}
	c.parse(f.mem[:f.size])
	c.run()
	c.frame = frame{}
	c.lease.Release()
	c.flush()
	return !c.closing
}

package server

import "slices"

const (
	outputSize = 32 << 10
	// A value of up to alwaysCopied bytes is cheaper to copy than to give its own
	// place in a vectored write; one of up to mostCopied is, while there is room.
	alwaysCopied = 256
	mostCopied   = 4 << 10
)

// output is the replies not sent yet: bytes of its own, with large values left
// where they are.
type output struct {
	buf    []byte
	pieces [][]byte // in order: parts of buf[:cut], and values
	cut    int
}

func (o *output) value(v []byte) {
	if len(v) <= alwaysCopied || len(v) <= mostCopied && len(o.buf)+len(v) <= outputSize {
		o.buf = append(o.buf, v...)
		return
	}
	o.pieces = append(o.pieces, o.buf[o.cut:], v) // a value always follows its header
	o.cut = len(o.buf)
}

func (o *output) line(s string) { o.buf = append(append(o.buf, s...), '\r', '\n') }

// urgent reports whether the output has to be sent before more is made.
func (o *output) urgent() bool { return len(o.pieces) > 0 || len(o.buf) >= outputSize }

// seal returns everything in order, and its size. It is valid until reset.
func (o *output) seal() (pieces [][]byte, size int) {
	if o.cut < len(o.buf) {
		o.pieces = append(o.pieces, o.buf[o.cut:])
	}
	for _, p := range o.pieces {
		size += len(p)
	}
	return o.pieces, size
}

func (o *output) reset() {
	clear(o.pieces)
	o.buf, o.pieces, o.cut = o.buf[:0], o.pieces[:0], 0
}

// say answers a text command that is not a cache operation, after those before it.
func (c *conn) say(line string) {
	c.run()
	c.w.out.line(line)
	c.flushIfUrgent()
}

// sayUnless is say, unless the client asked for no reply.
func (c *conn) sayUnless(noreply bool, line string) {
	if !noreply {
		c.say(line)
	}
}

// hangUp answers input after which the next request cannot be found.
func (c *conn) hangUp(line string) {
	c.say(line)
	c.closing = true
}

func (c *conn) flushIfUrgent() {
	if c.w.out.urgent() {
		c.flush()
	}
}

// flush sends the output, waiting for the client if it must.
func (c *conn) flush() {
	out := &c.w.out
	if len(out.buf) == 0 {
		return
	}
	pieces, size := out.seal()
	// Whoever has seen a reply must find it counted.
	c.w.tally.bytesWritten += uint64(size)
	c.publish()
	if rest := c.send(pieces, c.lease.Held() && c.frame.size == 0); rest != nil {
		c.sendStored(rest)
	}
	out.reset()
}

// stored is bytes kept outside the workspace.
type stored interface {
	Len() int
	Load(p []byte, offset int) error
}

// send writes pieces. If some lie in the lease, and that is spilled while the
// client is slow, it returns the unsent bytes.
func (c *conn) send(pieces [][]byte, leased bool) (rest stored) {
	for len(pieces) > 0 && !c.broken {
		n, wait, err := c.stream.Write(pieces)
		pieces = advance(pieces, n)
		if wait {
			if leased {
				c.lease.Park(pieces)
			}
			err = c.awaitRoom()
			if leased {
				if file, lost := c.lease.Resume(); lost != nil {
					c.fail(lost)
				} else if file != nil && err == nil {
					return file
				}
			}
		}
		if err != nil {
			c.closing, c.broken = true, true
		}
	}
	return nil
}

func (c *conn) awaitRoom() error {
	c.leaveSlot()
	c.setAwaiting(awaitingRoom)
	c.limitWrite()
	err := c.stream.WaitWrite()
	c.lastActive.Store(int64(c.srv.now()))
	return err
}

// sendStored writes src through the output's buffer, whose content it overwrites.
func (c *conn) sendStored(src stored) {
	out := &c.w.out
	out.buf = slices.Grow(out.buf[:0], outputSize)
	for offset := 0; offset < src.Len() && !c.broken; offset += outputSize {
		chunk := out.buf[:min(outputSize, src.Len()-offset)]
		if err := src.Load(chunk, offset); err != nil {
			c.fail(err)
			return
		}
		out.reset()
		out.pieces = append(out.pieces, chunk)
		c.send(out.pieces, false)
	}
}

// advance drops the first n bytes of pieces.
func advance(pieces [][]byte, n int) [][]byte {
	for len(pieces) > 0 && n >= len(pieces[0]) {
		n -= len(pieces[0])
		pieces = pieces[1:]
	}
	if n > 0 {
		pieces[0] = pieces[0][n:]
	}
	return pieces
}

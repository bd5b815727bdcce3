package loop

import (
	"slices"

	"github.com/hetmcached/hetmcached/server/internal/binary"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

const (
	// maxCarried is the most unparsed input that joins the next read in a batch's
	// own memory: any unfinished request but a long retrieval line.
	maxCarried = 12 << 10
	// inputSize is the size of the buffers that keep input between turns.
	inputSize = maxCarried + transport.MaxData
	// A rest of up to tinyInput bytes is not worth making such a buffer for.
	tinyInput  = 2 << 10
	spareLimit = 64
)

// input parses what has arrived: data, or else what a read finds.
func (l *Loop) input(c *Conn, data []byte) {
	c.wait = forNothing
	if len(c.pending)-c.parsed > maxCarried {
		c.pending = slices.Grow(c.pending, transport.MaxData)
		end := len(c.pending)
		if n := l.read(c, c.pending[end:end+transport.MaxData], data); n > 0 {
			c.pending = c.pending[:end+n]
			l.parsePending(c)
		}
		return
	}
	b := l.openBatch()
	in := b.input[b.used:]
	carried := copy(in, c.pending[c.parsed:])
	n := l.read(c, in[carried:carried+transport.MaxData], data)
	if n == 0 {
		return
	}
	in, b.used = in[:carried+n], b.used+carried+n
	c.pending, c.parsed = c.pending[:0], 0
	if used := l.parse(b, c, in); used < len(in) {
		l.keep(c, in[used:])
	}
	l.parsed(b, c)
}

// read has advanced c if it returns 0.
func (l *Loop) read(c *Conn, p, data []byte) int {
	n := copy(p, data)
	if n == 0 {
		var err error
		if n, err = c.socket.Read(p); n == 0 {
			c.session.Closing = err != nil
			l.advance(c)
			return 0
		}
	}
	l.noteInput(c)
	l.pace.note(l.now-c.active, l.now)
	l.received(c, n)
	return n
}

func (l *Loop) received(c *Conn, n int) {
	l.tally.Counts[stats.BytesRead] += uint64(n)
	l.moved(c, n)
}

func (l *Loop) parsePending(c *Conn) {
	b := l.openBatch()
	c.parsed += l.parse(b, c, c.pending[c.parsed:])
	l.parsed(b, c)
}

// parse adds c's share of in to the batch, and returns the bytes used.
func (l *Loop) parse(b *batch, c *Conn, in []byte) (used int) {
	q, s := &b.Queue, &c.session
	r := run{conn: c}
	requests, ops := len(q.Requests), len(q.Batch.Ops)
	defer func() {
		if panicked := recover(); panicked != nil {
			q.Requests, q.Batch.Ops, used = q.Requests[:requests], q.Batch.Ops[:ops], len(in)
			l.logPanic(c, panicked)
			l.panicked(c)
		}
		r.requests, r.ops = int32(len(q.Requests)-requests), int32(len(q.Batch.Ops)-ops)
		if r.requests > 0 || r.upload != nil {
			b.runs, c.wait = append(b.runs, r), forBatch
		}
	}()
	reads := min(int(c.window), b.safeReads)
	if l.Heap.Over() || l.Pages.Over() {
		reads = 1
	}
	q.Room, q.Reads = l.Turn, reads
	if s.Upload != nil {
		if used, r.upload = q.FinishUpload(s, in); r.upload == nil {
			c.unparsed = false
			return 0
		}
	}
	if c.dialect == Either {
		if c.dialect = Text; in[0] == binary.Magic {
			c.dialect = Binary
		}
	}
	if c.dialect == Binary {
		used += binary.Parse(q, s, in[used:])
	} else {
		used += c.text.Parse(q, s, in[used:])
	}
	r.reads, c.unparsed = int32(reads-q.Reads), used < len(in) && !q.Takes(s)
	if c.unparsed && q.Room <= 0 {
		l.tally.Counts[stats.Yields]++
	}
	return used
}

func (l *Loop) parsed(b *batch, c *Conn) {
	if c.wait != forBatch {
		l.advance(c)
	}
	if b.full() {
		l.dispatch()
	}
}

// keep adds to the input that waits for a later turn.
func (l *Loop) keep(c *Conn, rest []byte) {
	if len(c.pending) == 0 && cap(c.pending) < len(rest) {
		if last := len(l.spareInputs) - 1; last >= 0 {
			c.pending, l.spareInputs = l.spareInputs[last], l.spareInputs[:last]
		} else if len(rest) > tinyInput {
			c.pending = make([]byte, 0, inputSize)
		}
	}
	c.pending = append(c.pending, rest...)
}

// tidyInput frees what c no longer needs. No batch points into it.
func (l *Loop) tidyInput(c *Conn) {
	switch rest := c.pending[c.parsed:]; {
	case len(rest) == 0:
		l.freeInput(c)
	case c.parsed > 0 && (!c.unparsed || len(rest) <= inputSize) && cap(c.pending) > inputSize:
		c.pending, c.parsed = nil, 0
		l.keep(c, rest)
	case c.parsed > 0 && !c.unparsed:
		c.pending, c.parsed = c.pending[:copy(c.pending, rest)], 0
	}
}

func (l *Loop) freeInput(c *Conn) {
	if cap(c.pending) == inputSize && len(l.spareInputs) < spareLimit {
		l.spareInputs = append(l.spareInputs, c.pending[:0])
	}
	c.pending, c.parsed = nil, 0
}

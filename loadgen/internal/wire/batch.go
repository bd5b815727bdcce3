package wire

import (
	"io"
	"strconv"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// batch is what one exchange asks of one server. Values are made only as they
// are sent, so a deep pipeline of large values takes little memory.
type batch struct {
	protocol    Protocol
	transaction bool

	commands []command
	// text holds each key after a space, as it goes on the wire.
	text []byte
	keys []keySpan
	// valueBytes is the total size of the values to store.
	valueBytes int
}

type command struct {
	op          Op
	request     int // index into the Pipeline's results
	first, last int // the command's keys are keys[first:last]
	size, ttl   int
}

type keySpan struct {
	start, end int
	answered   bool
}

const (
	// commandOverhead bounds a command's bytes other than keys and value.
	commandOverhead = 40
	flushSize       = 128 << 10
	// A value above pieceSize is written and checked in pieces of about that
	// size. Whole, 64 connections' values would outgrow the processor's caches.
	pieceSize = 256 << 10
)

// start fills the command in place. Copying a literal that was just built
// field by field stalls the CPU's store forwarding, which shows in a profile.
func (b *batch) start(op Op, request, size, ttl int) {
	b.commands = append(b.commands, command{})
	c := &b.commands[len(b.commands)-1]
	c.op, c.request, c.size, c.ttl = op, request, size, ttl
	c.first, c.last = len(b.keys), len(b.keys)
	b.valueBytes += size
}

func (b *batch) addKey(key []byte) {
	b.text = append(append(b.text, ' '), key...)
	b.keys = append(b.keys, keySpan{})
	span := &b.keys[len(b.keys)-1]
	span.start, span.end = len(b.text)-len(key), len(b.text)
	b.commands[len(b.commands)-1].last++
}

func (b *batch) key(i int) []byte { return b.text[b.keys[i].start:b.keys[i].end] }

func (b *batch) reset() {
	b.commands, b.text, b.keys, b.valueBytes = b.commands[:0], b.text[:0], b.keys[:0], 0
}

// wireSize is an upper bound on the bytes that writeTo sends.
func (b *batch) wireSize() int {
	return len(b.text) + b.valueBytes + b.overhead()
}

func (b *batch) overhead() int {
	if b.protocol == Meta || b.protocol == Binary {
		return commandOverhead * (len(b.keys) + 1)
	}
	return commandOverhead * len(b.commands)
}

// writeTo encodes the commands through buf, which it returns for reuse.
func (b *batch) writeTo(w io.Writer, buf []byte) (_ []byte, err error) {
	if b.transaction {
		buf = append(buf, "multi\r\n"...)
	}
	for i := range b.commands {
		switch c := &b.commands[i]; b.protocol {
		case Meta:
			buf, err = b.writeMeta(w, buf, c)
		case Binary:
			buf, err = b.writeBinary(w, buf, c)
		default:
			buf, err = b.writeText(w, buf, c)
		}
		last := i == len(b.commands)-1
		if last && b.transaction {
			buf = append(buf, "exec\r\n"...)
		}
		if err == nil && (last || len(buf) >= flushSize) {
			_, err = w.Write(buf)
			buf = buf[:0]
		}
		if err != nil {
			return nil, err
		}
	}
	return buf, nil
}

func (b *batch) writeText(w io.Writer, buf []byte, c *command) (_ []byte, err error) {
	buf = append(buf, verbs[c.op]...)
	buf = append(buf, b.text[b.keys[c.first].start-1:b.keys[c.last-1].end]...)
	if c.op != Get && c.op != Delete {
		buf = strconv.AppendInt(append(buf, " 0 "...), int64(c.ttl), 10)
		buf = strconv.AppendInt(append(buf, ' '), int64(c.size), 10)
		buf, err = writeValue(w, append(buf, "\r\n"...), b.key(c.first), c.size)
	}
	return append(buf, "\r\n"...), err
}

// writeValue leaves the value's end, or all of a small one, in buf.
func writeValue(w io.Writer, buf, key []byte, size int) ([]byte, error) {
	if size <= pieceSize {
		return workload.AppendValue(buf, key, size), nil
	}
	return writePieces(w, buf, key, size)
}

func writePieces(w io.Writer, buf, key []byte, size int) ([]byte, error) {
	for piece := range workload.ValuePieces(key, size) {
		if buf = append(buf, piece...); len(buf) >= pieceSize {
			if _, err := w.Write(buf); err != nil {
				return nil, err
			}
			buf = buf[:0]
		}
	}
	return buf, nil
}

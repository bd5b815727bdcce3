package server

import (
	"encoding/binary"

	"github.com/hetmcached/hetmcached/cache"
)

type binaryStatus uint16

const (
	statusOK        binaryStatus = 0x00
	statusNotFound  binaryStatus = 0x01
	statusExists    binaryStatus = 0x02
	statusTooLarge  binaryStatus = 0x03
	statusInvalid   binaryStatus = 0x04
	statusNotStored binaryStatus = 0x05
	statusNotNumber binaryStatus = 0x06
	statusAuthError binaryStatus = 0x20
	statusUnknown   binaryStatus = 0x81
	statusNoMemory  binaryStatus = 0x82
)

// statusTexts are the bodies of failed responses, as memcached words them.
var statusTexts = [...]string{
	statusNotFound:  "Not found",
	statusExists:    "Data exists for key.",
	statusTooLarge:  "Too large.",
	statusInvalid:   "Invalid arguments",
	statusNotStored: "Not stored.",
	statusNotNumber: "Non-numeric server-side value for incr or decr",
	statusAuthError: "Auth failure.",
	statusUnknown:   "Unknown command",
	statusNoMemory:  "Out of memory",
}

func failureOf(op *cache.Op) binaryStatus {
	switch status := op.Result.Status; {
	case status == cache.NotFound, status == cache.NotStored && op.Kind == cache.Replace:
		return statusNotFound
	case status == cache.Exists, status == cache.NotStored && op.Kind == cache.Add:
		return statusExists
	case status == cache.NotStored, status == cache.TooLarge:
		return statusNotStored
	case status == cache.NotNumber:
		return statusNotNumber
	case status == cache.NoMemory:
		return statusNoMemory
	default:
		return statusInvalid
	}
}

func (o *output) header(r *request, status binaryStatus, extras, key, value int, cas uint64) {
	b := binary.BigEndian.AppendUint64(o.buf,
		magicResponse<<56|uint64(r.opcode)<<48|uint64(key)<<32|uint64(extras)<<24|uint64(status))
	b = binary.BigEndian.AppendUint64(b, uint64(extras+key+value)<<32|uint64(r.opaque))
	o.buf = binary.BigEndian.AppendUint64(b, cas)
}

// status writes a response whose body is text: its own if it is a failure.
func (o *output) status(r *request, status binaryStatus, text string) {
	if status != statusOK {
		text = statusTexts[status]
	}
	o.header(r, status, 0, 0, len(text), 0)
	o.buf = append(o.buf, text...)
}

func (o *output) binary(op *cache.Op, r *request) {
	result := &op.Result
	if op.Kind == cache.Get {
		o.binaryGet(op, r)
		return
	}
	switch {
	case result.Status != cache.OK:
		o.status(r, failureOf(op), "")
	case r.quiet:
	case op.Kind == cache.Incr || op.Kind == cache.Decr:
		o.header(r, statusOK, 0, 0, 8, result.CAS)
		o.buf = binary.BigEndian.AppendUint64(o.buf, result.Number)
	case op.Kind == cache.Delete:
		o.header(r, statusOK, 0, 0, 0, 0)
	default:
		o.header(r, statusOK, 0, 0, 0, result.CAS)
	}
}

func (o *output) binaryGet(op *cache.Op, r *request) {
	result := &op.Result
	var key []byte
	if commands[r.opcode].echoKey {
		key = op.Key
	}
	switch {
	case result.Status == cache.OK:
		o.header(r, statusOK, 4, len(key), len(result.Value), result.CAS)
		o.buf = append(binary.BigEndian.AppendUint32(o.buf, result.Flags), key...)
		o.value(result.Value)
	case r.quiet:
	case key != nil:
		o.header(r, statusNotFound, 0, len(key), 0, 0)
		o.buf = append(o.buf, key...)
	default:
		o.status(r, statusNotFound, "")
	}
}

// answer is say for the binary protocol. A quiet opcode keeps only success to itself.
func (c *conn) answer(r *request, status binaryStatus, text string) {
	c.run()
	if !r.quiet || status != statusOK {
		c.w.out.status(r, status, text)
		c.flushIfUrgent()
	}
}

// hangUpBinary refuses a header that leaves the stream in doubt, and returns its size.
func (c *conn) hangUpBinary(r *request, status binaryStatus) int {
	c.answer(r, status, "")
	c.closing = true
	return headerSize
}

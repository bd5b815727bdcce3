package binary

import (
	"encoding/binary"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

type status uint16

const (
	statusOK        status = 0x00
	statusNotFound  status = 0x01
	statusExists    status = 0x02
	statusTooLarge  status = 0x03
	statusInvalid   status = 0x04
	statusNotStored status = 0x05
	statusNotNumber status = 0x06
	statusAuthError status = 0x20
	statusContinue  status = 0x21
	statusUnknown   status = 0x81
	statusNoMemory  status = 0x82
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
	statusContinue:  "", // its body is the challenge, and PLAIN has none
	statusUnknown:   "Unknown command",
	statusNoMemory:  "Out of memory",
}

func failureOf(op *cache.Op) status {
	switch s := op.Result.Status; {
	case s == cache.NotFound, s == cache.NotStored && op.Kind == cache.Replace:
		return statusNotFound
	case s == cache.Exists, s == cache.NotStored && op.Kind == cache.Add:
		return statusExists
	case s == cache.NotStored, s == cache.TooLarge:
		return statusNotStored
	case s == cache.NotNumber:
		return statusNotNumber
	case s == cache.NoMemory:
		return statusNoMemory
	default:
		return statusInvalid
	}
}

func header(o *protocol.Output, r *protocol.Request, s status, extras, key, value int, cas uint64) {
	b := binary.BigEndian.AppendUint64(o.Buf,
		magicResponse<<56|uint64(r.Opcode)<<48|uint64(key)<<32|uint64(extras)<<24|uint64(s))
	b = binary.BigEndian.AppendUint64(b, uint64(extras+key+value)<<32|uint64(r.Opaque))
	o.Buf = binary.BigEndian.AppendUint64(b, cas)
}

// respond writes a response whose body is text: its own if it is a failure. A quiet
// opcode keeps only success to itself.
func respond(o *protocol.Output, r *protocol.Request, s status, text string) {
	if s != statusOK {
		text = statusTexts[s]
	} else if r.Quiet {
		return
	}
	header(o, r, s, 0, 0, len(text), 0)
	o.Buf = append(o.Buf, text...)
}

// ReplyStatus answers a request that has no operation.
func ReplyStatus(o *protocol.Output, r *protocol.Request) { respond(o, r, status(r.Status), r.Text) }

// Reply answers a request with its operation's result.
func Reply(o *protocol.Output, r *protocol.Request, op *cache.Op) {
	result := &op.Result
	if op.Kind == cache.Get {
		replyGet(o, r, op)
		return
	}
	switch {
	case result.Status != cache.OK:
		respond(o, r, failureOf(op), "")
	case r.Quiet:
	case op.Kind == cache.Incr || op.Kind == cache.Decr:
		header(o, r, statusOK, 0, 0, 8, result.CAS)
		o.Buf = binary.BigEndian.AppendUint64(o.Buf, result.Number)
	case op.Kind == cache.Delete:
		header(o, r, statusOK, 0, 0, 0, 0)
	default:
		header(o, r, statusOK, 0, 0, 0, result.CAS)
	}
}

func replyGet(o *protocol.Output, r *protocol.Request, op *cache.Op) {
	result := &op.Result
	var key []byte
	if commands[r.Opcode].echoKey {
		key = op.Key
	}
	switch {
	case result.Status == cache.OK:
		header(o, r, statusOK, 4, len(key), protocol.ValueSize(result), result.CAS)
		o.Buf = append(binary.BigEndian.AppendUint32(o.Buf, result.Flags), key...)
		o.Value(result)
	case result.Status != cache.NotFound:
		respond(o, r, failureOf(op), "")
	case r.Quiet:
	case key != nil:
		header(o, r, statusNotFound, 0, len(key), 0, 0)
		o.Buf = append(o.Buf, key...)
	default:
		respond(o, r, statusNotFound, "")
	}
}

package text

import (
	"bytes"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// retrieval is a get, gets, gat or gats, whose keys may take several queues.
//
// Its line is collected whole before any key is served: a client may not read a
// reply until it has finished writing.
type retrieval struct {
	left      int32 // bytes of its line that have not been used, or 0 when it is over
	ending    int32 // of those, the line ending's
	ttl       cache.TTL
	modifiers cache.Modifier
	form      protocol.Form
}

// begin queues the first keys, and returns how many bytes at the line's end are left for resume.
func (r *retrieval) begin(q *protocol.Queue, name, args []byte, ending int) int {
	*r = retrieval{form: protocol.Get, ending: int32(ending)}
	if len(name) == len("gets") {
		r.form = protocol.Gets
	}
	for len(args) > 0 && args[0] == ' ' {
		args = args[1:]
	}
	if len(args) == 0 {
		q.Say(protocol.Unknown)
		return 0
	}
	if name[1] == 'a' {
		exptime, keys := token.CutWord(args)
		ttl, ok := token.TTL(exptime)
		if !ok {
			q.Say(protocol.BadExptime)
			return 0
		}
		r.ttl, r.modifiers, args = ttl, cache.UpdateTTL, keys
	}
	if hasLongKey(args) {
		q.Say(protocol.BadFormat)
		return 0
	}
	r.addKeys(q, args)
	return int(r.left)
}

// hasLongKey looks at a few bytes in every 250.
func hasLongKey(keys []byte) bool {
	for len(keys) > cache.MaxKeyLen {
		space := bytes.LastIndexByte(keys[:cache.MaxKeyLen+1], ' ')
		if space < 0 {
			return true
		}
		keys = keys[space+1:]
	}
	return false
}

// resume queues more keys from the start of in, and returns the bytes used.
func (r *retrieval) resume(q *protocol.Queue, in []byte) int {
	before := r.left
	r.addKeys(q, in[:r.left-r.ending])
	return int(before - r.left)
}

func (r *retrieval) addKeys(q *protocol.Queue, keys []byte) {
	n, most := 0, min(q.Room, q.Reads)
	for len(keys) > 0 && n < most {
		key := keys
		if end := bytes.IndexByte(keys, ' '); end >= 0 {
			key, keys = keys[:end], keys[end+1:]
		} else {
			keys = nil
		}
		if len(key) > 0 {
			op := q.Batch.Add(cache.Get, key)
			op.Modifiers, op.TTL = r.modifiers, r.ttl
			n++
		}
	}
	q.Room, q.Reads = q.Room-max(n, 1), q.Reads-n
	request := q.Open(r.form)
	request.Ops, r.left = int32(n), 0
	if len(keys) > 0 {
		request.More, r.left = true, int32(len(keys))+r.ending
	}
}

// ReplyValues answers some keys of a retrieval: with last, all that r has left.
func ReplyValues(o *protocol.Output, r *protocol.Request, ops []cache.Op, last bool) {
	b := o.Buf
	for i := range ops {
		op := &ops[i]
		result := &op.Result
		if result.Status != cache.OK {
			continue
		}
		b = append(append(b, "VALUE "...), op.Key...)
		if result.Flags == 0 {
			b = append(b, " 0 "...)
		} else {
			b = append(token.AppendUint(append(b, ' '), uint64(result.Flags)), ' ')
		}
		size := protocol.ValueSize(result)
		if tens := uint(size)/10 - 1; tens < 9 {
			b = append(b, byte('1'+tens), byte('0'+uint(size)%10))
		} else {
			b = token.AppendUint(b, uint64(size))
		}
		if r.Form == protocol.Gets {
			b = token.AppendUint(append(b, ' '), result.CAS)
		}
		b = append(b, "\r\n"...)
		if size == len(result.Value) {
			b = append(b, result.Value...)
		} else {
			o.Buf = b
			o.Value(result)
		}
		b = append(b, "\r\n"...)
	}
	if last && !r.More {
		b = append(b, "END\r\n"...)
	}
	o.Buf = b
}

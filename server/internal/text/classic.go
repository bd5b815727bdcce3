package text

import (
	"bytes"
	"math"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// announcedBody returns the size of the data block that follows a line, or 0 if
// the command has none or its length cannot be read.
func announcedBody(name, args []byte) int {
	var a token.Arguments
	a.Split(args)
	var length []byte
	switch string(name) {
	case "ms":
		length = a.At[1]
	case "set", "add", "replace", "append", "prepend", "cas":
		length = a.At[3]
	}
	if size, ok := token.BodySize(length); ok {
		return size
	}
	return 0
}

func add(q *protocol.Queue, kind cache.Kind, key []byte, noreply bool) *cache.Op {
	op, r := q.Add(kind, key, protocol.Classic)
	r.Quiet = noreply
	return op
}

// store is the line of a storage command.
type store struct {
	key     []byte
	flags   uint64
	ttl     cache.TTL
	size    int // of the data block, with its line ending; 0 if it cannot be read
	cas     uint64
	noreply bool
}

// parseStore returns how much of rest the command's data block takes. If that is
// more than there is, it has done nothing.
func parseStore(q *protocol.Queue, s *protocol.Session, kind cache.Kind, compare bool, line, rest []byte) int {
	var st store
	if compare || !st.parseUsual(line) {
		if problem := st.parse(line, compare); problem != "" {
			s.Skip = st.size
			q.Say(problem).Quiet = st.noreply
			return 0
		}
	}
	if tooLarge := st.size-2 > s.MaxValue; tooLarge || st.flags > math.MaxUint32 { // memcached would cut such flags short
		if s.Skip = st.size; kind == cache.Set && !compare {
			q.Supersede(st.key)
		}
		r := q.Say(protocol.BadFormat)
		if r.Quiet = st.noreply; tooLarge {
			r.Text, r.Fault = protocol.TooLarge, protocol.Oversized
		}
		return 0
	}
	if st.size > len(rest) && s.Buffers(st.size-2) {
		return st.size
	}
	op, r := q.Add(kind, st.key, protocol.Classic)
	op.Flags, op.TTL, r.Quiet = uint32(st.flags), st.ttl, st.noreply
	if compare {
		op.Modifiers, op.CAS = cache.CompareCAS, st.cas
	}
	return q.TakeBlock(s, st.size, rest)
}

// parseUsual is parse, in one pass, for a line as clients write it: single spaces
// and plain numbers of up to nine digits. It reports whether this is one.
func (st *store) parseUsual(line []byte) bool {
	at := bytes.IndexByte(line, ' ')
	if at < 1 || at > cache.MaxKeyLen {
		return false
	}
	st.key = line[:at]
	flags, at := usualNumber(line, at)
	ttl, at := usualNumber(line, at)
	size, at := usualNumber(line, at)
	if at < 0 {
		return false
	}
	st.flags, st.ttl, st.size = flags, cache.TTL(ttl), int(size)+len("\r\n")
	st.noreply = at < len(line)
	return !st.noreply || string(line[at:]) == " noreply"
}

// usualNumber reads a space and one to nine digits, and returns where they end: at
// -1 if they are not there, or if it was given that.
func usualNumber(line []byte, at int) (n uint64, end int) {
	if uint(at) >= uint(len(line)) || line[at] != ' ' {
		return 0, -1
	}
	for end = at + 1; uint(end) < uint(len(line)) && line[end]-'0' <= 9; end++ {
		n = 10*n + uint64(line[end]-'0')
	}
	if uint(end-at-2) >= 9 {
		return 0, -1
	}
	return n, end
}

// parse returns the reply if the line is wrong.
func (st *store) parse(line []byte, compare bool) (problem string) {
	var a token.Arguments
	if a.Split(line); a.N < 4 {
		*st = store{}
		return protocol.Unknown
	}
	flags, flagsOK := token.Uint(a.At[1])
	ttl, ttlOK := token.TTL(a.At[2])
	size, sizeOK := token.BodySize(a.At[3])
	*st = store{key: a.At[0], flags: flags, ttl: ttl, size: size, noreply: a.NoReply()}
	most, casOK := 5, true
	if compare {
		most++
		st.cas, casOK = token.Uint(a.At[4])
	}
	switch {
	case !sizeOK:
		st.size = 0
		return protocol.BadFormat
	case a.N > most:
		return protocol.Unknown
	case len(st.key) > cache.MaxKeyLen || !flagsOK || !ttlOK || !casOK:
		return protocol.BadFormat
	}
	return ""
}

func parseDelete(q *protocol.Queue, line []byte) {
	var a token.Arguments
	a.Split(line)
	noreply := a.N > 1 && a.NoReply()
	switch { // old clients send a hold time, which is ignored
	case a.N < 1 || a.N > 3:
		q.Say(protocol.Unknown)
	case len(a.At[0]) > cache.MaxKeyLen:
		q.Say(protocol.BadFormat).Quiet = noreply
	default:
		add(q, cache.Delete, a.At[0], noreply)
	}
}

// keyAndNumber checks the form that incr, decr and touch share, and answers if it is wrong.
func keyAndNumber(q *protocol.Queue, a *token.Arguments) bool {
	switch {
	case a.N != 2 && a.N != 3:
		q.Say(protocol.Unknown)
	case len(a.At[0]) > cache.MaxKeyLen:
		q.Say(protocol.BadFormat).Quiet = a.NoReply()
	default:
		return true
	}
	return false
}

func parseArithmetic(q *protocol.Queue, kind cache.Kind, line []byte) {
	var a token.Arguments
	if a.Split(line); !keyAndNumber(q, &a) {
		return
	}
	delta, ok := token.Uint(a.At[1])
	if !ok {
		q.Say("CLIENT_ERROR invalid numeric delta argument").Quiet = a.NoReply()
		return
	}
	add(q, kind, a.At[0], a.NoReply()).Delta = delta
}

func parseTouch(q *protocol.Queue, line []byte) {
	var a token.Arguments
	if a.Split(line); !keyAndNumber(q, &a) {
		return
	}
	ttl, ok := token.TTL(a.At[1])
	if !ok {
		q.Say(protocol.BadExptime).Quiet = a.NoReply()
		return
	}
	op := add(q, cache.Get, a.At[0], a.NoReply())
	op.Modifiers, op.TTL = cache.UpdateTTL|cache.OmitValue, ttl
}

// Reply answers a storage command, delete, incr, decr or touch.
func Reply(o *protocol.Output, r *protocol.Request, op *cache.Op) {
	if r.Quiet {
		return
	}
	switch op.Result.Status {
	case cache.OK:
		switch op.Kind {
		case cache.Get:
			o.Line("TOUCHED")
		case cache.Delete:
			o.Line("DELETED")
		case cache.Incr, cache.Decr:
			o.Buf = append(token.AppendUint(o.Buf, op.Result.Number), '\r', '\n')
		default:
			o.Line("STORED")
		}
	case cache.NotFound:
		o.Line("NOT_FOUND")
	case cache.NotStored, cache.TooLarge: // only an append or prepend gets this far
		o.Line("NOT_STORED")
	case cache.Exists:
		o.Line("EXISTS")
	default:
		o.Line(protocol.ErrorText(op.Result.Status))
	}
}

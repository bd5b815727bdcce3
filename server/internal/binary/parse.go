// Package binary turns the binary protocol's packets into requests, and results into packets.
package binary

import (
	"encoding/binary"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

const (
	// Magic is the first byte of every request.
	Magic         = 0x80
	magicResponse = 0x81
	headerSize    = 24
	// noVivify in a counter's expiry field means that a missing one is not created.
	noVivify = 0xffffffff
)

// action is what an opcode does. Several opcodes share each.
type action uint8

const (
	actUnknown action = iota
	actGet
	actStore
	actDelete
	actCount
	actQuit
	actFlush
	actNoop
	actVersion
	actStat
	actMechanisms
	actLogin
	actLoginStep
)

// command describes an opcode.
type command struct {
	action    action
	kind      cache.Kind
	modifiers cache.Modifier
	extras    int // the size of its extras
	quiet     bool
	echoKey   bool
}

var commands = [256]command{
	0x00: {action: actGet},
	0x09: {action: actGet, quiet: true},
	0x0c: {action: actGet, echoKey: true},
	0x0d: {action: actGet, echoKey: true, quiet: true},
	0x1c: {action: actGet, modifiers: cache.UpdateTTL | cache.OmitValue, extras: 4},
	0x1d: {action: actGet, modifiers: cache.UpdateTTL, extras: 4},
	0x1e: {action: actGet, modifiers: cache.UpdateTTL, extras: 4, quiet: true},
	0x23: {action: actGet, modifiers: cache.UpdateTTL, extras: 4, echoKey: true},
	0x24: {action: actGet, modifiers: cache.UpdateTTL, extras: 4, echoKey: true, quiet: true},
	0x01: {action: actStore, kind: cache.Set, modifiers: cache.Supersede, extras: 8},
	0x11: {action: actStore, kind: cache.Set, modifiers: cache.Supersede, extras: 8, quiet: true},
	0x02: {action: actStore, kind: cache.Add, extras: 8},
	0x12: {action: actStore, kind: cache.Add, extras: 8, quiet: true},
	0x03: {action: actStore, kind: cache.Replace, extras: 8},
	0x13: {action: actStore, kind: cache.Replace, extras: 8, quiet: true},
	0x0e: {action: actStore, kind: cache.Append},
	0x19: {action: actStore, kind: cache.Append, quiet: true},
	0x0f: {action: actStore, kind: cache.Prepend},
	0x1a: {action: actStore, kind: cache.Prepend, quiet: true},
	0x04: {action: actDelete, kind: cache.Delete},
	0x14: {action: actDelete, kind: cache.Delete, quiet: true},
	0x05: {action: actCount, kind: cache.Incr, extras: 20},
	0x15: {action: actCount, kind: cache.Incr, extras: 20, quiet: true},
	0x06: {action: actCount, kind: cache.Decr, extras: 20},
	0x16: {action: actCount, kind: cache.Decr, extras: 20, quiet: true},
	0x07: {action: actQuit},
	0x17: {action: actQuit, quiet: true},
	0x08: {action: actFlush, extras: 4},
	0x18: {action: actFlush, extras: 4, quiet: true},
	0x0a: {action: actNoop},
	0x0b: {action: actVersion},
	0x10: {action: actStat},
	0x20: {action: actMechanisms},
	0x21: {action: actLogin},
	0x22: {action: actLoginStep},
}

// accepts reports whether a request's parts have the sizes that the command takes.
func (cmd *command) accepts(extras, key, value int) bool {
	if key > cache.MaxKeyLen || extras != cmd.extras && (cmd.action != actFlush || extras != 0) {
		return false
	}
	switch cmd.action {
	case actGet, actDelete, actCount:
		return key > 0 && value == 0
	case actStore:
		return key > 0
	case actLogin, actLoginStep:
		return key > 0 && value <= protocol.MaxLogin
	case actStat:
		return value == 0
	default:
		return key == 0 && value == 0
	}
}

// Parse queues the whole requests at the start of in, for as long as q takes them,
// and returns the bytes used.
func Parse(q *protocol.Queue, s *protocol.Session, in []byte) (used int) {
	for used < len(in) && q.Takes(s) {
		size := s.Discard(len(in) - used)
		if size == 0 {
			size = parseOne(q, s, in[used:])
		}
		if size == 0 {
			break
		}
		used += size
	}
	return used
}

// parseOne returns the bytes that it took: none if the request is not all there.
func parseOne(q *protocol.Queue, s *protocol.Session, in []byte) int {
	if in[0] != Magic {
		s.Closing = true
		return len(in)
	}
	if len(in) < headerSize {
		return 0
	}
	cmd := &commands[in[1]]
	keySize, extrasSize := int(binary.BigEndian.Uint16(in[2:])), int(in[4])
	bodySize := int(binary.BigEndian.Uint32(in[8:]))
	valueSize := bodySize - keySize - extrasSize
	switch {
	case valueSize < 0:
		return hangUp(q, s, in, statusUnknown)
	case !s.Trusted && cmd.action == actStore:
		s.Strike()
		return skip(q, s, in, statusAuthError, bodySize)
	case !s.Trusted && !allowedBeforeLogin(s, cmd):
		return hangUp(q, s, in, statusAuthError)
	case cmd.action == actUnknown || cmd.action >= actMechanisms && !s.SASL:
		return skip(q, s, in, statusUnknown, bodySize)
	case cmd.accepts(extrasSize, keySize, valueSize):
	case cmd.action == actStore:
		return skip(q, s, in, statusInvalid, bodySize)
	default:
		return hangUp(q, s, in, statusInvalid)
	}
	valueAt := headerSize + extrasSize + keySize
	size := valueAt + valueSize
	if valueAt > len(in) || size > len(in) && (cmd.action != actStore || s.Buffers(valueSize)) {
		return 0
	}
	extras, key := in[headerSize:headerSize+extrasSize], in[headerSize+extrasSize:valueAt]
	if cmd.action > actCount {
		administer(q, s, in, extras, key, in[valueAt:size])
		return size
	}
	if valueSize > s.MaxValue {
		if s.Skip = valueSize; cmd.kind == cache.Set {
			q.Supersede(key)
		}
		answer(q, in, statusTooLarge, "").Fault = protocol.Oversized
		return valueAt
	}
	cas := binary.BigEndian.Uint64(in[16:])
	if s.DisableCAS && cmd.action == actStore {
		cas = 0 // memcached has nowhere to keep it
	}
	op, r := q.Add(cmd.kind, key, protocol.Binary)
	address(r, in)
	fill(op, cmd, cas, extras, in[valueAt:min(size, len(in))])
	if size > len(in) {
		q.BeginUpload(s, valueSize, "")
		return valueAt
	}
	return size
}

// address makes r a response to the request that has this header.
func address(r *protocol.Request, header []byte) {
	r.Opcode, r.Opaque, r.Quiet = header[1], binary.BigEndian.Uint32(header[12:]), commands[header[1]].quiet
}

func answer(q *protocol.Queue, header []byte, s status, text string) *protocol.Request {
	r := q.Say(text)
	r.Form, r.Status = protocol.BinaryStatus, uint16(s)
	address(r, header)
	return r
}

// skip refuses a request and passes over its body. It returns the header's size.
func skip(q *protocol.Queue, s *protocol.Session, header []byte, refusal status, bodySize int) int {
	answer(q, header, refusal, "")
	s.Skip = bodySize
	return headerSize
}

// hangUp refuses a header that leaves the stream in doubt, and returns its size.
func hangUp(q *protocol.Queue, s *protocol.Session, header []byte, refusal status) int {
	answer(q, header, refusal, "")
	s.Closing = true
	return headerSize
}

func fill(op *cache.Op, cmd *command, cas uint64, extras, value []byte) {
	op.Modifiers = cmd.modifiers
	if cmd.action == actGet {
		if len(extras) > 0 {
			op.TTL = cache.TTL(binary.BigEndian.Uint32(extras))
		}
		return
	}
	if cas != 0 {
		op.Modifiers, op.CAS = op.Modifiers|cache.CompareCAS, cas
		if op.Kind == cache.Add || op.Kind == cache.Replace {
			op.Kind = cache.Set // a CAS value overrides their own condition
		}
	}
	op.Value = value
	if cmd.action == actCount {
		op.Delta, op.Initial = binary.BigEndian.Uint64(extras), binary.BigEndian.Uint64(extras[8:])
		if ttl := binary.BigEndian.Uint32(extras[16:]); ttl != noVivify {
			op.Modifiers |= cache.Vivify
			op.VivifyTTL = cache.TTL(ttl)
		}
	} else if len(extras) > 0 {
		op.Flags, op.TTL = binary.BigEndian.Uint32(extras), cache.TTL(binary.BigEndian.Uint32(extras[4:]))
	}
}

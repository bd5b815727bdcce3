package server

import (
	"encoding/binary"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/version"
)

const (
	magicRequest  = 0x80
	magicResponse = 0x81
	headerSize    = 24
	// noVivify in a counter's expiry field means that a missing one is not created.
	noVivify = 0xffffffff
)

type opcode uint8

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
	0x01: {action: actStore, kind: cache.Set, extras: 8},
	0x11: {action: actStore, kind: cache.Set, extras: 8, quiet: true},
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
	0x22: {action: actLogin},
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
	case actLogin:
		return key > 0 && value <= maxLogin
	case actStat:
		return value == 0
	default:
		return key == 0 && value == 0
	}
}

// parseBinary handles the request at the start of in and returns its size, as parseText does.
func (c *conn) parseBinary(in []byte) int {
	if in[0] != magicRequest {
		c.closing = true
		return len(in)
	}
	if len(in) < headerSize {
		return 0
	}
	r := request{form: formBinary, opcode: opcode(in[1]), opaque: binary.BigEndian.Uint32(in[12:])}
	cmd := &commands[r.opcode]
	r.quiet = cmd.quiet
	keySize, extrasSize := int(binary.BigEndian.Uint16(in[2:])), int(in[4])
	bodySize := int(binary.BigEndian.Uint32(in[8:]))
	valueSize := bodySize - keySize - extrasSize
	unknown := cmd.action == actUnknown || cmd.action >= actMechanisms && !c.srv.opts.SASL
	switch {
	case valueSize < 0:
		return c.hangUpBinary(&r, statusUnknown)
	case !c.trusted && !c.allowedBeforeLogin(cmd):
		return c.hangUpBinary(&r, statusAuthError)
	case unknown:
		c.skip = bodySize
		c.answer(&r, statusUnknown, "")
		return headerSize
	case cmd.action == actStore && keySize > cache.MaxKeyLen:
		c.skip = bodySize
		c.answer(&r, statusInvalid, "")
		return headerSize
	case !cmd.accepts(extrasSize, keySize, valueSize):
		return c.hangUpBinary(&r, statusInvalid)
	}
	valueAt := headerSize + extrasSize + keySize
	size, tooLarge := valueAt+valueSize, cmd.action == actStore && valueSize > c.srv.maxValue
	if tooLarge {
		size = valueAt
	}
	if size > len(in) {
		return size
	}
	extras, key := in[headerSize:headerSize+extrasSize], in[headerSize+extrasSize:valueAt]
	cas := binary.BigEndian.Uint64(in[16:])
	if c.srv.opts.DisableCAS && cmd.action == actStore {
		cas = 0 // memcached has nowhere to keep it
	}
	switch {
	case tooLarge:
		c.w.tally.TooLarge++
		c.refuseValue(key, cmd.kind == cache.Set, valueSize)
		c.answer(&r, statusTooLarge, "")
	case cmd.action <= actCount:
		fillBinaryOp(c.add(cmd.kind, key, r), cmd, cas, extras, in[valueAt:size])
	default:
		c.run()
		c.administerBinary(r, extras, key, in[valueAt:size])
	}
	return size
}

func fillBinaryOp(op *cache.Op, cmd *command, cas uint64, extras, value []byte) {
	op.Modifiers = cmd.modifiers
	if cmd.action == actGet {
		if len(extras) > 0 {
			op.TTL = cache.TTL(binary.BigEndian.Uint32(extras))
		}
		return
	}
	if cas != 0 {
		op.Modifiers, op.CAS = cache.CompareCAS, cas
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

// administerBinary runs a command that is not a cache operation.
func (c *conn) administerBinary(r request, extras, key, value []byte) {
	if !c.trusted {
		defer c.strike()
	}
	switch commands[r.opcode].action {
	case actNoop:
		c.answer(&r, statusOK, "")
	case actVersion:
		c.answer(&r, statusOK, version.Memcached)
	case actQuit:
		c.answer(&r, statusOK, "")
		c.closing = true
	case actFlush:
		var delay cache.TTL
		if len(extras) > 0 {
			delay = cache.TTL(binary.BigEndian.Uint32(extras))
		}
		if c.flushAll(delay) {
			c.answer(&r, statusOK, "")
		} else {
			c.answer(&r, statusAuthError, "")
		}
	case actStat:
		c.binaryStats(r, string(key))
	case actMechanisms:
		c.answer(&r, statusOK, "PLAIN")
	case actLogin:
		if c.saslLogin(key, value) {
			c.answer(&r, statusOK, "Authenticated")
		} else {
			c.answer(&r, statusAuthError, "")
		}
	}
}

func (c *conn) binaryStats(r request, group string) {
	status := statusOK
	switch {
	case group == "reset":
		c.resetStats()
	case group == "hotkeys" && c.srv.opts.DisableDump:
		status = statusAuthError
	case !c.report(group, func(name, value string) {
		out := &c.w.out
		out.header(&r, statusOK, 0, len(name), len(value), 0)
		out.buf = append(append(out.buf, name...), value...)
		c.flushIfUrgent()
	}):
		status = statusNotFound
	}
	c.answer(&r, status, "")
}

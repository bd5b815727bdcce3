package server

import (
	"encoding/base64"

	"github.com/hetmcached/hetmcached/cache"
)

const (
	maxOpaque = 32

	errToken    = "CLIENT_ERROR bad token in command line format"
	errFlag     = "CLIENT_ERROR invalid flag"
	errRepeat   = "CLIENT_ERROR duplicate flag"
	errAnyFlag  = "CLIENT_ERROR invalid or duplicate flag"
	errOpaque   = "CLIENT_ERROR opaque token too long"
	errKeyCode  = "CLIENT_ERROR error decoding key"
	errModeSize = "CLIENT_ERROR incorrect length for M token"
)

// flagSet has a bit for each flag letter.
type flagSet uint64

func flagBit(letter byte) flagSet { return 1 << ((letter - 'A') & 63) }

func (s flagSet) has(letter byte) bool { return s&flagBit(letter) != 0 }

// metaFlags is what a command's flags say, beyond the numbers that go straight
// into its operation.
type metaFlags struct {
	seen flagSet
	mode byte
}

// parse reads the flags into f and op, and returns the reply if they are wrong.
// Like memcached, it accepts a known flag on any command.
func (f *metaFlags) parse(command byte, op *cache.Op, flags []byte) (problem string) {
	for token, rest := cutWord(flags); len(token) > 0; token, rest = cutWord(rest) {
		letter, arg := token[0], token[1:]
		ok, problem := true, errToken
		switch letter {
		case 'v', 'k', 'q', 'f', 'c', 't', 's', 'h', 'l', 'u', 'x', 'I', 'P', 'L':
		case 'O':
			ok, problem = len(arg) <= maxOpaque, errOpaque
		case 'b':
			op.Key, ok = decodeKey(op.Key)
			problem = errKeyCode
		case 'T':
			op.TTL, ok = parseTTL(arg)
			if command != 's' { // mg and ma give a new item the later of N and T
				op.VivifyTTL = op.TTL
			}
		case 'N':
			op.VivifyTTL, ok = parseTTL(arg)
		case 'R':
			op.RecacheTTL, ok = parseTTL(arg)
		case 'C':
			op.CAS, ok = parseUint(arg)
		case 'E':
			op.NewCAS, ok = parseUint(arg)
		case 'F':
			op.Flags, ok = parseFlags(arg)
			problem = errFormat
		case 'J':
			op.Initial, ok = parseUint(arg)
			problem = "CLIENT_ERROR invalid numeric initial value"
		case 'D':
			op.Delta, ok = parseUint(arg)
			problem = "CLIENT_ERROR invalid numeric delta value"
		case 'M':
			if ok, problem = len(arg) == 1, errModeSize; ok {
				f.mode = arg[0]
			}
		default:
			return errFlag
		}
		if f.seen.has(letter) {
			return errRepeat
		}
		if !ok {
			return problem
		}
		f.seen |= flagBit(letter)
	}
	return ""
}

// decodeKey replaces a base64 key with its bytes, in place.
func decodeKey(key []byte) ([]byte, bool) {
	var decoded [cache.MaxKeyLen]byte
	n, err := base64.StdEncoding.Decode(decoded[:], key)
	if err != nil || n == 0 {
		return key, false
	}
	return key[:copy(key, decoded[:n])], true
}

func (f *metaFlags) modifier(letter byte, m cache.Modifier) cache.Modifier {
	if f.seen.has(letter) {
		return m
	}
	return 0
}

// addMeta queues mg, ms, md or ma, named by its second letter. If the command is
// wrong it queues nothing, and returns the reply.
func (c *conn) addMeta(command byte, key, flags []byte) (_ *cache.Op, problem string) {
	if len(key) == 0 {
		return nil, errUnknown
	}
	if len(key) > cache.MaxKeyLen {
		return nil, errFormat
	}
	op := c.add(cache.Get, key, request{form: formMeta, flags: flags})
	last := len(c.w.requests) - 1
	var f metaFlags
	problem = f.parse(command, op, flags)
	if problem == "" {
		problem = f.apply(command, op)
	} else if problem != errOpaque && (command == 'd' || command == 'a') {
		problem = errAnyFlag
	}
	if problem != "" {
		c.w.truncate(last)
		return nil, problem
	}
	c.w.requests[last].quiet = f.seen.has('q')
	return op, ""
}

// apply sets op's kind and modifiers.
func (f *metaFlags) apply(command byte, op *cache.Op) (problem string) {
	m := f.modifier('C', cache.CompareCAS) | f.modifier('E', cache.SetCAS)
	switch command {
	case 'g':
		m |= cache.Claim | f.modifier('T', cache.UpdateTTL) | f.modifier('N', cache.Vivify) |
			f.modifier('R', cache.Recache) | f.modifier('u', cache.NoBump)
		if !f.seen.has('v') {
			m |= cache.OmitValue
		}
	case 'd':
		op.Kind = cache.Delete
		m |= f.modifier('I', cache.Invalidate) | f.modifier('x', cache.DropValue) | f.modifier('T', cache.UpdateTTL)
	case 's':
		m |= f.modifier('I', cache.Invalidate)
		switch f.mode {
		case 0, 'S':
			op.Kind = cache.Set
		case 'E':
			op.Kind = cache.Add
		case 'R':
			if op.Kind = cache.Replace; f.seen.has('C') {
				op.Kind = cache.Set // which reports a miss as NF
			}
		case 'A':
			op.Kind, m = cache.Append, m|f.modifier('N', cache.Vivify)
		case 'P':
			op.Kind, m = cache.Prepend, m|f.modifier('N', cache.Vivify)
		default:
			return "CLIENT_ERROR invalid mode for ms M token"
		}
	case 'a':
		m |= f.modifier('T', cache.UpdateTTL) | f.modifier('N', cache.Vivify)
		if !f.seen.has('D') {
			op.Delta = 1
		}
		switch f.mode {
		case 0, 'I', '+':
			op.Kind = cache.Incr
		case 'D', '-':
			op.Kind = cache.Decr
		default:
			return "CLIENT_ERROR invalid mode for ma M token"
		}
	}
	if op.CAS == 0 && op.Kind != cache.Set && op.Kind != cache.Delete {
		m &^= cache.CompareCAS // to these kinds, C0 means any
	}
	op.Modifiers = m
	return ""
}

func (c *conn) parseMeta(command byte, args []byte) {
	key, flags := cutToken(args)
	if _, problem := c.addMeta(command, key, flags); problem != "" {
		c.say(problem)
	}
}

// splitMetaSet cuts up the arguments of ms. size includes the data block's line ending.
func splitMetaSet(args []byte) (key []byte, size int, flags []byte, ok bool) {
	key, args = cutToken(args)
	length, flags := cutWord(args)
	size, ok = parseBodySize(length)
	return key, size, flags, ok
}

// parseMetaSet returns how much of rest the data block takes, as parseStore does.
func (c *conn) parseMetaSet(args, rest []byte) int {
	key, size, flags, ok := splitMetaSet(args)
	switch fits := size-2 <= c.srv.maxValue; {
	case len(key) == 0:
		c.say(errUnknown)
		return 0
	case !ok:
		c.say(errFormat)
		return 0
	case fits && size > len(rest):
		return size // before addMeta, which may rewrite the key
	}
	op, problem := c.addMeta('s', key, flags)
	if problem != "" {
		c.skip = size
		c.say(problem)
		return 0
	}
	if size-2 > c.srv.maxValue {
		key := op.Key
		c.w.tally.TooLarge++
		c.w.truncate(len(c.w.requests) - 1)
		c.refuseValue(key, true, size)
		c.say(errTooLarge)
		return 0
	}
	if op.Value, ok = cutValue(rest[:size]); !ok {
		c.w.truncate(len(c.w.requests) - 1)
		c.w.tally.Sets++
		c.say(errChunk)
	}
	return size
}

func (c *conn) parseDebug(args []byte) {
	key, flags := cutToken(args)
	flag, _ := cutWord(flags)
	ok := len(key) > 0 && len(key) <= cache.MaxKeyLen
	if string(flag) != "b" {
		flag = nil
	} else if ok {
		key, ok = decodeKey(key)
	}
	if !ok {
		c.say(errFormat)
		return
	}
	c.add(cache.Get, key, request{form: formDebug, flags: flag}).Modifiers = cache.OmitValue | cache.NoBump
}

// Package meta turns mg, ms, md, ma and me into operations, and their results into replies.
package meta

import (
	"encoding/base64"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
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
	seen       flagSet
	mode       byte
	touchFirst bool // T stands before R
}

// parse reads the flags into f and op, and returns the reply if they are wrong.
// Like memcached, it accepts a known flag on any command.
func (f *metaFlags) parse(command byte, op *cache.Op, flags []byte) (problem string) {
	for flag, rest := token.CutWord(flags); len(flag) > 0; flag, rest = token.CutWord(rest) {
		letter, arg := flag[0], flag[1:]
		ok, problem := true, errToken
		switch letter {
		case 'v', 'k', 'q', 'f', 'c', 't', 's', 'h', 'l', 'u', 'x', 'I', 'P', 'L':
		case 'O':
			ok, problem = len(arg) <= maxOpaque, errOpaque
		case 'b':
			op.Key, ok = decodeKey(op.Key)
			problem = errKeyCode
		case 'T':
			op.TTL, ok = token.TTL(arg)
			if command != 's' { // mg and ma give a new item the later of N and T
				op.VivifyTTL = op.TTL
			}
		case 'N':
			op.VivifyTTL, ok = token.TTL(arg)
		case 'R':
			op.RecacheTTL, ok = token.TTL(arg)
			f.touchFirst = f.seen.has('T')
		case 'C':
			op.CAS, ok = token.Uint(arg)
		case 'E':
			op.NewCAS, ok = token.Uint(arg)
		case 'F':
			op.Flags, ok = token.Flags(arg)
			problem = protocol.BadFormat
		case 'J':
			op.Initial, ok = token.Uint(arg)
			problem = "CLIENT_ERROR invalid numeric initial value"
		case 'D':
			op.Delta, ok = token.Uint(arg)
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
		if f.touchFirst {
			m |= cache.TouchFirst
		}
	case 'd':
		m |= f.modifier('I', cache.Invalidate) | f.modifier('x', cache.DropValue|cache.Fresh) | f.modifier('T', cache.UpdateTTL)
	case 's':
		m |= cache.Supersede | f.modifier('I', cache.Invalidate)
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

// Add queues mg, ms, md or ma, named by its second letter. If the command is
// wrong it queues nothing, and returns the reply. It may rewrite the key.
func Add(q *protocol.Queue, command byte, key, flags []byte) (_ *cache.Op, problem string) {
	if len(key) == 0 {
		return nil, protocol.Unknown
	}
	if len(key) > cache.MaxKeyLen {
		return nil, protocol.BadFormat
	}
	kind := cache.Get
	if command != 'g' {
		kind = cache.Delete // until apply knows better
	}
	op, r := q.Add(kind, key, protocol.Meta)
	var f metaFlags
	problem = f.parse(command, op, flags)
	if problem == "" {
		problem = f.apply(command, op)
	} else if problem != errOpaque && (command == 'd' || command == 'a') {
		problem = errAnyFlag
	}
	if problem != "" {
		q.TakeBack()
		return nil, problem
	}
	r.Flags, r.Quiet = flags, f.seen.has('q')
	return op, ""
}

// Parse handles the arguments of mg, md or ma.
func Parse(q *protocol.Queue, command byte, args []byte) {
	key, flags := token.Cut(args)
	if _, problem := Add(q, command, key, flags); problem != "" {
		q.Say(problem)
	}
}

// SplitSet cuts up the arguments of ms. size includes the data block's line ending.
func SplitSet(args []byte) (key []byte, size int, flags []byte, ok bool) {
	key, args = token.Cut(args)
	length, flags := token.CutWord(args)
	size, ok = token.BodySize(length)
	return key, size, flags, ok
}

// ParseSet handles ms, and returns how much of rest its data block takes. If that
// is more than there is, it has done nothing.
func ParseSet(q *protocol.Queue, s *protocol.Session, args, rest []byte) int {
	key, size, flags, ok := SplitSet(args)
	switch {
	case len(key) == 0:
		q.Say(protocol.Unknown)
		return 0
	case !ok:
		q.Say(protocol.BadFormat)
		return 0
	case size > len(rest) && s.Buffers(size-2):
		return size // before Add, which may rewrite the key
	}
	op, problem := Add(q, 's', key, flags)
	switch {
	case problem != "":
		s.Skip = size
		q.Say(problem)
	case size-2 > s.MaxValue:
		s.Skip, key = size, op.Key
		q.TakeBack()
		q.Supersede(key)
		q.Say(protocol.TooLarge).Fault = protocol.Oversized
	default:
		return q.TakeBlock(s, size, rest)
	}
	return 0
}

// ParseDebug handles the arguments of me.
func ParseDebug(q *protocol.Queue, args []byte) {
	key, flags := token.Cut(args)
	flag, _ := token.CutWord(flags)
	ok := len(key) > 0 && len(key) <= cache.MaxKeyLen
	if string(flag) != "b" {
		flag = nil
	} else if ok {
		key, ok = decodeKey(key)
	}
	if !ok {
		q.Say(protocol.BadFormat)
		return
	}
	op, r := q.Add(cache.Get, key, protocol.Debug)
	op.Modifiers, r.Flags = cache.OmitValue|cache.NoBump, flag
}

package meta

import (
	"encoding/base64"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/sizeclass"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// Code is the return code of an operation that has no value to send, or ""
// if its status is an error.
func Code(op *cache.Op) string {
	switch op.Result.Status {
	case cache.OK:
		return "HD"
	case cache.NotFound:
		if op.Kind == cache.Get {
			return "EN"
		}
		return "NF"
	case cache.NotStored, cache.TooLarge:
		return "NS"
	case cache.Exists:
		return "EX"
	default:
		return ""
	}
}

func hasFlag(flags []byte, letter byte) bool {
	for i, b := range flags {
		if b == letter && (i == 0 || flags[i-1] == ' ') {
			return true
		}
	}
	return false
}

// Reply answers mg, ms, md or ma.
func Reply(o *protocol.Output, r *protocol.Request, op *cache.Op) {
	result := &op.Result
	code := Code(op)
	if code == "" {
		o.Line(protocol.ErrorText(result.Status))
		return
	}
	ok, arithmetic := result.Status == cache.OK, op.Kind == cache.Incr || op.Kind == cache.Decr
	if r.Quiet {
		// memcached reports a counter that ma has created, even under q.
		if op.Kind == cache.Get && !ok || op.Kind != cache.Get && ok && (!arithmetic || result.Marks&cache.Created == 0) {
			return
		}
	}
	switch {
	case ok && op.Kind == cache.Get && op.Modifiers&cache.OmitValue == 0 && result.Marks&cache.Unchanged == 0:
		o.Buf = appendReturnFlags(token.AppendUint(append(o.Buf, "VA "...), uint64(protocol.ValueSize(result))), op, r.Flags)
		o.Value(result)
		o.Buf = append(o.Buf, '\r', '\n')
	case ok && arithmetic && hasFlag(r.Flags, 'v'):
		var digits [20]byte
		number := token.AppendUint(digits[:0], result.Number)
		o.Buf = appendReturnFlags(token.AppendUint(append(o.Buf, "VA "...), uint64(len(number))), op, r.Flags)
		o.Buf = append(append(o.Buf, number...), '\r', '\n')
	default:
		o.Buf = appendReturnFlags(append(o.Buf, code...), op, r.Flags)
	}
}

// appendReturnFlags ends a reply line with what the flags ask for, in their order.
func appendReturnFlags(b []byte, op *cache.Op, flags []byte) []byte {
	result := &op.Result
	ok := result.Status == cache.OK
	hit := ok && op.Kind == cache.Get
	counted := ok && (op.Kind == cache.Incr || op.Kind == cache.Decr)
	stores := op.Kind != cache.Get && op.Kind != cache.Delete && op.Kind != cache.Incr && op.Kind != cache.Decr

	// Flags take effect from left to right, so t shows what T and N have done so far.
	created, ttl := result.Marks&cache.Created != 0, result.TTL
	if created {
		ttl = -1
	} else if op.Modifiers&cache.UpdateTTL != 0 {
		ttl = result.OldTTL
	}
	for flag, rest := token.CutWord(flags); len(flag) > 0; flag, rest = token.CutWord(rest) {
		switch letter := flag[0]; {
		case letter == 'O':
			b = append(append(b, ' '), flag...)
		case letter == 'k' && hasFlag(flags, 'b'):
			b = append(base64.StdEncoding.AppendEncode(append(b, " k"...), op.Key), " b"...)
		case letter == 'k':
			b = append(append(b, " k"...), op.Key...)
		case created && (letter == 'T' || letter == 'N'):
			ttl = secondsLeft(flag[1:], result.TTL)
		case letter == 'T':
			ttl = result.TTL
		case letter == 't' && (hit || counted):
			b = token.AppendTTL(append(b, " t"...), ttl)
		case letter == 'c' && (hit || counted || stores):
			b = token.AppendUint(append(b, " c"...), result.CAS)
		case letter == 's' && stores && ok:
			b = token.AppendUint(append(b, " s"...), uint64(result.Size))
		case letter == 's' && stores:
			b = token.AppendUint(append(b, " s"...), uint64(len(op.Value)+op.Pages.Len()))
		case !hit:
		case letter == 'f':
			b = token.AppendUint(append(b, " f"...), uint64(result.Flags))
		case letter == 's':
			b = token.AppendUint(append(b, " s"...), uint64(result.Size))
		case letter == 'l':
			b = token.AppendUint(append(b, " l"...), uint64(result.Idle))
		case letter == 'h' && result.Marks&cache.Fetched != 0:
			b = append(b, " h1"...)
		case letter == 'h':
			b = append(b, " h0"...)
		}
	}
	if hit {
		if result.Marks&cache.AlreadyWon != 0 {
			b = append(b, " Z"...)
		}
		if result.Marks&cache.Stale != 0 {
			b = append(b, " X"...)
		}
		if result.Marks&cache.Won != 0 {
			b = append(b, " W"...)
		}
	}
	return append(b, '\r', '\n')
}

// secondsLeft is what a lifetime, which a later flag may have replaced, would
// have left. A Unix time needs the cache's clock, so the item's own stands in.
func secondsLeft(flag []byte, actual int32) int32 {
	const month = 30 * 24 * 60 * 60
	switch ttl, _ := token.TTL(flag); {
	case ttl == 0:
		return -1
	case ttl > 0 && ttl <= month:
		return int32(ttl)
	default:
		return actual
	}
}

// ReplyDebug answers me.
func ReplyDebug(o *protocol.Output, r *protocol.Request, op *cache.Op) {
	result := &op.Result
	if result.Status != cache.OK {
		o.Line("EN")
		return
	}
	b := append(o.Buf, "ME "...)
	if r.Flags != nil {
		b = base64.StdEncoding.AppendEncode(b, op.Key)
	} else {
		b = append(b, op.Key...)
	}
	b = token.AppendTTL(append(b, " exp="...), result.TTL)
	b = token.AppendUint(append(b, " la="...), uint64(result.Idle))
	b = token.AppendUint(append(b, " cas="...), result.CAS)
	b = append(append(b, " fetch="...), token.YesNo(result.Marks&cache.Fetched != 0)...)
	b = token.AppendUint(append(b, " cls="...), uint64(sizeclass.Of(len(op.Key), int(result.Size), result.Flags)))
	b = token.AppendUint(append(b, " size="...), uint64(len(op.Key))+uint64(result.Size))
	o.Buf = append(b, '\r', '\n')
}

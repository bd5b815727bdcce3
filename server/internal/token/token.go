// Package token reads and writes the words and numbers of the text and meta protocols.
package token

import (
	"bytes"
	"math"

	"github.com/hetmcached/hetmcached/cache"
)

// CutLine returns the first line of in without its ending, and the bytes that
// the line takes with it: 0 if the line is not complete.
func CutLine(in []byte) (line []byte, size int) {
	end := bytes.IndexByte(in, '\n')
	if end < 0 {
		return nil, 0
	}
	if end > 0 && in[end-1] == '\r' {
		return in[:end-1], end + 1
	}
	return in[:end], end + 1
}

// Cut returns the first token, empty if there is none, and what follows it.
// Only spaces separate tokens: keys may hold tabs and control bytes.
func Cut(line []byte) (token, rest []byte) {
	for len(line) > 0 && line[0] == ' ' {
		line = line[1:]
	}
	if end := bytes.IndexByte(line, ' '); end >= 0 {
		return line[:end], line[end+1:]
	}
	return line, nil
}

// CutWord is Cut for tokens of a few bytes, which a plain loop finds sooner.
func CutWord(line []byte) (word, rest []byte) {
	start := 0
	for start < len(line) && line[start] == ' ' {
		start++
	}
	for end := start; end < len(line); end++ {
		if line[end] == ' ' {
			return line[start:end], line[end+1:]
		}
	}
	return line[start:], nil
}

// Arguments is the tokens after a command's name. No command with a fixed form
// takes as many as fit, so a full list stands for any longer one, and ends in its last token.
type Arguments struct {
	At [7][]byte
	N  int
}

// Split adds the tokens of line.
func (a *Arguments) Split(line []byte) {
	for token, rest := Cut(line); len(token) > 0; token, rest = CutWord(rest) {
		a.N = min(a.N+1, len(a.At))
		a.At[a.N-1] = token
	}
}

// NoReply reports whether the last token asks for no reply.
func (a *Arguments) NoReply() bool { return a.N > 0 && string(a.At[a.N-1]) == "noreply" }

// Uint reads a number as memcached does.
func Uint(token []byte) (n uint64, ok bool) {
	if n, ok = parseDigits(token); ok {
		return n, true
	}
	n, negative, ok := parseLoosely(token)
	return n, ok && (!negative || n == 0)
}

// parseLoosely accepts what memcached's C library does: a sign, and white space around.
func parseLoosely(token []byte) (n uint64, negative, ok bool) {
	const space = "\t\v\f\r"
	token = bytes.TrimLeft(token, space)
	if end := bytes.IndexAny(token, space); end >= 0 {
		token = token[:end]
	}
	if len(token) > 0 && (token[0] == '+' || token[0] == '-') {
		negative, token = token[0] == '-', token[1:]
	}
	n, ok = parseDigits(token)
	return n, negative, ok
}

func parseDigits(token []byte) (n uint64, ok bool) {
	for _, b := range token {
		digit := uint64(b - '0')
		if digit > 9 || n > math.MaxUint64/10 || n*10 > math.MaxUint64-digit {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, len(token) > 0
}

// Flags reads an item's flags.
func Flags(token []byte) (uint32, bool) {
	n, ok := Uint(token)
	return uint32(n), ok && n <= math.MaxUint32
}

// TTL keeps the low 32 bits, signed, as memcached does. Clients rely on it:
// libmemcached writes -1 as 4294967295.
func TTL(token []byte) (cache.TTL, bool) {
	n, ok := parseDigits(token)
	if !ok {
		var negative bool
		if n, negative, ok = parseLoosely(token); negative {
			return -cache.TTL(n), ok && n <= math.MaxInt64
		}
	}
	return cache.TTL(int32(n)), ok && n <= math.MaxInt64
}

// BodySize returns the size of a data block with its line ending.
func BodySize(token []byte) (int, bool) {
	n, ok := Uint(token)
	return int(n) + len("\r\n"), ok && n <= math.MaxInt32-2
}

// CutValue removes the line ending of a data block, which must have one.
func CutValue(block []byte) ([]byte, bool) {
	n := len(block) - len("\r\n")
	return block[:n], block[n] == '\r' && block[n+1] == '\n'
}

// AppendUint writes n in decimal.
func AppendUint(b []byte, n uint64) []byte {
	switch {
	case n < 10:
		return append(b, byte('0'+n))
	case n < 100:
		return append(b, byte('0'+n/10), byte('0'+n%10))
	case n < 1000:
		return append(b, byte('0'+n/100), byte('0'+n/10%10), byte('0'+n%10))
	}
	var digits [20]byte
	i := len(digits)
	for ; n > 0; n /= 10 {
		i--
		digits[i] = byte('0' + n%10)
	}
	return append(b, digits[i:]...)
}

// AppendTTL writes seconds left, or -1 for an item that never expires.
func AppendTTL(b []byte, ttl int32) []byte {
	if ttl < 0 {
		return append(b, '-', '1')
	}
	return AppendUint(b, uint64(ttl))
}

// AppendEscaped percent-encodes all but the characters that URIs leave unreserved.
func AppendEscaped(b, key []byte) []byte {
	const hex = "0123456789ABCDEF"
	for _, k := range key {
		if 'a' <= k|0x20 && k|0x20 <= 'z' || '0' <= k && k <= '9' || k == '-' || k == '.' || k == '_' || k == '~' {
			b = append(b, k)
		} else {
			b = append(b, '%', hex[k>>4], hex[k&15])
		}
	}
	return b
}

// YesNo writes a truth value as statistics do.
func YesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

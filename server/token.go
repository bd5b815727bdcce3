package server

import (
	"bytes"
	"math"

	"github.com/hetmcached/hetmcached/cache"
)

// cutLine returns the first line of in without its ending, and the bytes that
// the line takes with it: 0 if the line is not complete.
func cutLine(in []byte) (line []byte, size int) {
	end := bytes.IndexByte(in, '\n')
	if end < 0 {
		return nil, 0
	}
	if end > 0 && in[end-1] == '\r' {
		return in[:end-1], end + 1
	}
	return in[:end], end + 1
}

// cutToken returns the first token, empty if there is none, and what follows it.
// Only spaces separate tokens: keys may hold tabs and control bytes.
func cutToken(line []byte) (token, rest []byte) {
	for len(line) > 0 && line[0] == ' ' {
		line = line[1:]
	}
	if end := bytes.IndexByte(line, ' '); end >= 0 {
		return line[:end], line[end+1:]
	}
	return line, nil
}

// cutWord is cutToken for tokens of a few bytes, which a plain loop finds sooner.
func cutWord(line []byte) (word, rest []byte) {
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

// arguments is the tokens after a command's name. No command with a fixed form
// takes as many as fit, so a full list stands for any longer one, and ends in its last token.
type arguments struct {
	at [7][]byte
	n  int
}

func (a *arguments) split(line []byte) {
	for token, rest := cutToken(line); len(token) > 0; token, rest = cutWord(rest) {
		a.n = min(a.n+1, len(a.at))
		a.at[a.n-1] = token
	}
}

func (a *arguments) noreply() bool { return a.n > 0 && string(a.at[a.n-1]) == "noreply" }

func parseUint(token []byte) (n uint64, ok bool) {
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

func parseFlags(token []byte) (uint32, bool) {
	n, ok := parseUint(token)
	return uint32(n), ok && n <= math.MaxUint32
}

// parseTTL keeps the low 32 bits, signed, as memcached does. Clients rely on it:
// libmemcached writes -1 as 4294967295.
func parseTTL(token []byte) (cache.TTL, bool) {
	n, ok := parseDigits(token)
	if !ok {
		var negative bool
		if n, negative, ok = parseLoosely(token); negative {
			return -cache.TTL(n), ok && n <= math.MaxInt64
		}
	}
	return cache.TTL(int32(n)), ok && n <= math.MaxInt64
}

// parseBodySize returns the size of a data block with its line ending.
func parseBodySize(token []byte) (int, bool) {
	n, ok := parseUint(token)
	return int(n) + len("\r\n"), ok && n <= math.MaxInt32-2
}

// cutValue removes the line ending of a data block, which must have one.
func cutValue(block []byte) ([]byte, bool) {
	n := len(block) - len("\r\n")
	return block[:n], block[n] == '\r' && block[n+1] == '\n'
}

func appendUint(b []byte, n uint64) []byte {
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

// appendTTL writes seconds left, or -1 for an item that never expires.
func appendTTL(b []byte, ttl int32) []byte {
	if ttl < 0 {
		return append(b, '-', '1')
	}
	return appendUint(b, uint64(ttl))
}

// Package text turns the lines of the text protocol into requests, and results into
// replies. It hands meta commands to package meta.
package text

import (
	"bytes"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/version"
	"github.com/hetmcached/hetmcached/server/internal/meta"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

const (
	// MaxLine is the longest command line, but for retrievals.
	MaxLine = 8 << 10
	// MaxRetrievalLine is the longest get, gets, gat or gats line.
	MaxRetrievalLine = 8 << 20

	errLongLine = "CLIENT_ERROR line too long"
)

// Parser is one connection's place in its input. The zero value is ready.
type Parser struct {
	searched  int // bytes of an unfinished line that are known to hold no line ending
	retrieval retrieval
	multi     *multi // the open transaction, or nil
}

// InTransaction reports whether a multi is waiting for its exec.
func (p *Parser) InTransaction() bool { return p.multi != nil }

// Held returns the bytes of memory that the parser keeps.
func (p *Parser) Held() int {
	if p.multi == nil {
		return 0
	}
	return cap(p.multi.queued)
}

// Parse queues the whole requests at the start of in, for as long as q takes them,
// and returns the bytes used. The next call's input must begin with the rest.
func (p *Parser) Parse(q *protocol.Queue, s *protocol.Session, in []byte) (used int) {
	for used < len(in) && q.Takes(s) {
		rest := in[used:]
		var size int
		switch {
		case s.Skip > 0:
			size = s.Discard(len(rest))
		case p.retrieval.left > 0:
			size = p.retrieval.resume(q, rest)
		case !s.Trusted:
			size = parseLogin(q, s, rest)
		case p.multi != nil && p.multi.body > 0:
			size = p.multi.takeBody(rest)
		default:
			size = p.parseLine(q, s, rest)
		}
		if size == 0 || size > len(rest) {
			break
		}
		used += size
	}
	return used
}

// parseLine handles the request at the start of in, and returns the bytes that it
// took. If the request is not all there it does nothing, and returns 0 or more than len(in).
func (p *Parser) parseLine(q *protocol.Queue, s *protocol.Session, in []byte) int {
	end := bytes.IndexByte(in[p.searched:], '\n')
	if end < 0 {
		p.searched = len(in)
		if len(in) > MaxLine && !p.mayBeLong(in) {
			return hangUp(q, s, in, errLongLine)
		}
		return 0
	}
	line, size := in[:p.searched+end], p.searched+end+1
	p.searched = 0
	if size > MaxLine && !p.mayBeLong(in[:size]) {
		return hangUp(q, s, in, errLongLine)
	}
	if last := len(line) - 1; last >= 0 && line[last] == '\r' {
		line = line[:last]
	}
	if len(line) > len("get ") && p.multi == nil { // the two usual lines take no search for their names
		switch args := line[len("get "):]; string(line[:len("get ")]) {
		case "set ":
			return size + parseStore(q, s, cache.Set, false, args, in[size:])
		case "get ":
			if len(args) <= cache.MaxKeyLen && bytes.IndexByte(args, ' ') < 0 {
				q.Add(cache.Get, args, protocol.Get)
				return size
			}
		}
	}
	name, args := token.CutWord(line)
	if p.multi != nil {
		p.queue(q, s, name, args, in[:size])
		return size
	}
	switch string(name) {
	case "get", "gets", "gat", "gats":
		size -= p.retrieval.begin(q, name, args, size-len(line))
	case "set":
		size += parseStore(q, s, cache.Set, false, args, in[size:])
	case "mg", "md", "ma":
		meta.Parse(q, name[1], args)
	case "ms":
		size += meta.ParseSet(q, s, args, in[size:])
	case "mn":
		q.Say("MN")
	case "me":
		meta.ParseDebug(q, args)
	case "add":
		size += parseStore(q, s, cache.Add, false, args, in[size:])
	case "replace":
		size += parseStore(q, s, cache.Replace, false, args, in[size:])
	case "append":
		size += parseStore(q, s, cache.Append, false, args, in[size:])
	case "prepend":
		size += parseStore(q, s, cache.Prepend, false, args, in[size:])
	case "cas":
		size += parseStore(q, s, cache.Set, true, args, in[size:])
	case "delete":
		parseDelete(q, args)
	case "incr":
		parseArithmetic(q, cache.Incr, args)
	case "decr":
		parseArithmetic(q, cache.Decr, args)
	case "touch":
		parseTouch(q, args)
	case "multi":
		p.multi = openMulti(args)
	case "exec", "discard":
		q.Say("CLIENT_ERROR " + string(name) + " without multi")
	case "version":
		q.Say("VERSION " + version.Memcached)
	case "quit":
		s.Closing = true
	case "":
		q.Say(protocol.Unknown)
	default:
		administer(s, line)
	}
	return size
}

// mayBeLong reports whether a line, or the start of one, may have this length.
func (p *Parser) mayBeLong(line []byte) bool {
	switch name, _ := token.CutWord(line[:MaxLine]); string(name) {
	case "get", "gets", "gat", "gats":
		return p.multi == nil && len(line) <= MaxRetrievalLine
	}
	return false
}

// hangUp answers input after which the next request cannot be found.
func hangUp(q *protocol.Queue, s *protocol.Session, in []byte, line string) int {
	q.Say(line)
	s.Closing = true
	return len(in)
}

func administer(s *protocol.Session, line []byte) {
	name, args := token.CutWord(bytes.Clone(line))
	if s.Closing = isHTTP(args); !s.Closing {
		s.Task = &protocol.Task{Run: func(w *protocol.Reply) { s.Host.Administer(w, name, args) }}
	}
}

// isHTTP recognises a request line by what follows its method. A web page could
// otherwise make a browser send commands in the body of a POST.
func isHTTP(args []byte) bool {
	args = bytes.TrimRight(args, " ")
	return bytes.HasPrefix(args[bytes.LastIndexByte(args, ' ')+1:], []byte("HTTP/"))
}

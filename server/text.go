package server

import (
	"bytes"
	"math"

	"github.com/hetmcached/hetmcached/cache"
)

// maxLine is the longest command line, but for retrievals.
const maxLine = 8 << 10

// Clients match on memcached's error texts, so these are kept to the letter.
const (
	errUnknown   = "ERROR"
	errFormat    = "CLIENT_ERROR bad command line format"
	errChunk     = "CLIENT_ERROR bad data chunk"
	errExptime   = "CLIENT_ERROR invalid exptime argument"
	errDelta     = "CLIENT_ERROR invalid numeric delta argument"
	errNotNumber = "CLIENT_ERROR cannot increment or decrement non-numeric value"
	errTooLarge  = "SERVER_ERROR object too large for cache"
	errNoMemory  = "SERVER_ERROR out of memory storing object"
	errLongLine  = "CLIENT_ERROR line too long"
)

// parseText handles the request at the start of in and returns its size. If the
// request is not all there it does nothing, and returns its size if known, or 0.
func (c *conn) parseText(in []byte) int {
	if !c.trusted {
		return c.parseTextLogin(in)
	}
	line, size := cutLine(in)
	if size == 0 {
		return c.unfinishedLine(in)
	}
	name, args := cutWord(line)
	if size > maxLine && !c.mayBeLong(name) {
		c.hangUp(errLongLine)
		return size
	}
	if c.multi.open {
		return c.queue(name, args, in, size)
	}
	switch string(name) {
	case "get", "gets", "gat", "gats":
		c.parseRetrieval(name, args)
	case "set":
		size += c.parseStore(cache.Set, false, args, in[size:])
	case "mg", "md", "ma":
		c.parseMeta(name[1], args)
	case "ms":
		size += c.parseMetaSet(args, in[size:])
	case "mn":
		c.say("MN")
	case "me":
		c.parseDebug(args)
	case "add":
		size += c.parseStore(cache.Add, false, args, in[size:])
	case "replace":
		size += c.parseStore(cache.Replace, false, args, in[size:])
	case "append":
		size += c.parseStore(cache.Append, false, args, in[size:])
	case "prepend":
		size += c.parseStore(cache.Prepend, false, args, in[size:])
	case "cas":
		size += c.parseStore(cache.Set, true, args, in[size:])
	case "delete":
		c.parseDelete(args)
	case "incr":
		c.parseArithmetic(cache.Incr, args)
	case "decr":
		c.parseArithmetic(cache.Decr, args)
	case "touch":
		c.parseTouch(args)
	case "multi":
		c.openMulti(args)
	default:
		c.run()
		c.administer(name, args)
	}
	return size
}

// isHTTP recognises a request line by what follows its method. A web page could
// otherwise make a browser send commands in the body of a POST.
func isHTTP(args []byte) bool {
	args = bytes.TrimRight(args, " ")
	return bytes.HasPrefix(args[bytes.LastIndexByte(args, ' ')+1:], []byte("HTTP/"))
}

// announcedBody returns the size of the data block that follows a line, or 0 if
// the command has none or its length cannot be read.
func announcedBody(name, args []byte) int {
	var a arguments
	a.split(args)
	var length []byte
	switch string(name) {
	case "ms":
		length = a.at[1]
	case "set", "add", "replace", "append", "prepend", "cas":
		length = a.at[3]
	}
	if size, ok := parseBodySize(length); ok {
		return size
	}
	return 0
}

// parseStore returns how much of rest the command's data block takes, which is
// more than there is if it has to wait for it.
func (c *conn) parseStore(kind cache.Kind, compare bool, line, rest []byte) int {
	var a arguments
	a.split(line)
	required := 4
	if compare {
		required++
	}
	key, noreply := a.at[0], a.noreply()
	flags, flagsOK := parseUint(a.at[1])
	ttl, ttlOK := parseTTL(a.at[2])
	size, sizeOK := parseBodySize(a.at[3])
	cas, casOK := uint64(0), true
	if compare {
		cas, casOK = parseUint(a.at[4])
	}
	plainSet := kind == cache.Set && !compare
	switch {
	case a.n < 4:
		c.say(errUnknown)
		return 0
	case !sizeOK:
		c.sayUnless(noreply, errFormat)
		return 0
	case a.n > required+1:
		c.skip = size
		c.sayUnless(noreply, errUnknown)
		return 0
	case len(key) > cache.MaxKeyLen || !flagsOK || !ttlOK || !casOK:
		c.skip = size
		c.sayUnless(noreply, errFormat)
		return 0
	case flags > math.MaxUint32: // memcached would store it, with the flags cut short
		c.refuseValue(key, plainSet, size)
		c.sayUnless(noreply, errFormat)
		return 0
	case size-2 > c.srv.maxValue:
		c.w.tally.TooLarge++
		c.refuseValue(key, plainSet, size)
		c.sayUnless(noreply, errTooLarge)
		return 0
	case size > len(rest):
		return size
	}
	value, ok := cutValue(rest[:size])
	if !ok {
		c.w.tally.Sets++
		c.sayUnless(noreply, errChunk)
		return size
	}
	op := c.add(kind, key, request{form: formClassic, quiet: noreply})
	op.Value, op.Flags, op.TTL = value, uint32(flags), ttl
	if compare {
		op.Modifiers, op.CAS = cache.CompareCAS, cas
	}
	return size
}

func (c *conn) parseDelete(line []byte) {
	var a arguments
	a.split(line)
	noreply := a.n > 1 && a.noreply()
	switch { // old clients send a hold time, which is ignored
	case a.n < 1 || a.n > 3:
		c.say(errUnknown)
	case len(a.at[0]) > cache.MaxKeyLen:
		c.sayUnless(noreply, errFormat)
	default:
		c.add(cache.Delete, a.at[0], request{form: formClassic, quiet: noreply})
	}
}

// keyAndNumber checks the form that incr, decr and touch share, and answers if it is wrong.
func (c *conn) keyAndNumber(a *arguments) bool {
	switch {
	case a.n != 2 && a.n != 3:
		c.say(errUnknown)
	case len(a.at[0]) > cache.MaxKeyLen:
		c.sayUnless(a.noreply(), errFormat)
	default:
		return true
	}
	return false
}

func (c *conn) parseArithmetic(kind cache.Kind, line []byte) {
	var a arguments
	if a.split(line); !c.keyAndNumber(&a) {
		return
	}
	delta, ok := parseUint(a.at[1])
	if !ok {
		c.sayUnless(a.noreply(), errDelta)
		return
	}
	c.add(kind, a.at[0], request{form: formClassic, quiet: a.noreply()}).Delta = delta
}

func (c *conn) parseTouch(line []byte) {
	var a arguments
	if a.split(line); !c.keyAndNumber(&a) {
		return
	}
	ttl, ok := parseTTL(a.at[1])
	if !ok {
		c.sayUnless(a.noreply(), errExptime)
		return
	}
	op := c.add(cache.Get, a.at[0], request{form: formClassic, quiet: a.noreply()})
	op.Modifiers, op.TTL = cache.UpdateTTL|cache.OmitValue, ttl
}

// classic writes the reply to a storage command, delete, incr, decr or touch.
func (o *output) classic(op *cache.Op, r *request) {
	if r.quiet {
		return
	}
	switch op.Result.Status {
	case cache.OK:
		switch op.Kind {
		case cache.Get:
			o.line("TOUCHED")
		case cache.Delete:
			o.line("DELETED")
		case cache.Incr, cache.Decr:
			o.buf = append(appendUint(o.buf, op.Result.Number), '\r', '\n')
		default:
			o.line("STORED")
		}
	case cache.NotFound:
		o.line("NOT_FOUND")
	case cache.NotStored, cache.TooLarge: // only an append or prepend gets this far
		o.line("NOT_STORED")
	case cache.Exists:
		o.line("EXISTS")
	default:
		o.line(errorText(op.Result.Status))
	}
}

// errorText is the text and meta protocols' reply for a status that is an error.
func errorText(status cache.Status) string {
	switch status {
	case cache.NotNumber:
		return errNotNumber
	case cache.NoMemory:
		return errNoMemory
	default:
		return errFormat
	}
}

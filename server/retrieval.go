package server

import (
	"bytes"

	"github.com/hetmcached/hetmcached/cache"
)

// maxRetrievalLine is the longest get, gets, gat or gats line.
const maxRetrievalLine = 8 << 20

// retrieval is what the keys of one get, gets, gat or gats have in common.
type retrieval struct {
	form      form
	modifiers cache.Modifier
	ttl       cache.TTL
}

// beginRetrieval reads what comes before the keys, and answers if it is wrong.
func (c *conn) beginRetrieval(name, args []byte) (r retrieval, keys []byte, ok bool) {
	if len(name) == len("gets") {
		r.form = formGets
	}
	for len(args) > 0 && args[0] == ' ' {
		args = args[1:]
	}
	if len(args) == 0 {
		c.say(errUnknown)
		return r, nil, false
	}
	if name[1] == 'e' {
		return r, args, true
	}
	exptime, keys := cutWord(args)
	r.modifiers = cache.UpdateTTL
	if r.ttl, ok = parseTTL(exptime); !ok {
		c.say(errExptime)
	}
	return r, keys, ok
}

// addKeys queues a Get for each key, and returns how many. At a key that is too
// long it takes back those that have not run, and answers.
func (c *conn) addKeys(r retrieval, keys []byte) (n int, ok bool) {
	for key, rest := cutToken(keys); len(key) > 0; key, rest = cutToken(rest) {
		if len(key) > cache.MaxKeyLen {
			c.w.truncate(max(0, len(c.w.requests)-n))
			c.say(errFormat)
			return 0, false
		}
		op := c.add(cache.Get, key, request{form: r.form, more: true})
		op.Modifiers, op.TTL = r.modifiers, r.ttl
		n++
	}
	return n, true
}

func (c *conn) parseRetrieval(name, args []byte) {
	r, keys, ok := c.beginRetrieval(name, args)
	if !ok {
		return
	}
	if n, ok := c.addKeys(r, keys); n > 0 {
		c.w.requests[len(c.w.requests)-1].more = false
	} else if ok {
		c.say("END")
	}
}

func (o *output) retrieval(op *cache.Op, r *request) {
	if result := &op.Result; result.Status == cache.OK {
		b := append(o.buf, "VALUE "...)
		b = append(append(b, op.Key...), ' ')
		b = append(appendUint(b, uint64(result.Flags)), ' ')
		b = appendUint(b, uint64(len(result.Value)))
		if r.form == formGets {
			b = appendUint(append(b, ' '), result.CAS)
		}
		o.buf = append(b, '\r', '\n')
		o.value(result.Value)
		o.buf = append(o.buf, '\r', '\n')
	}
	if !r.more {
		o.buf = append(o.buf, "END\r\n"...)
	}
}

func (c *conn) mayBeLong(name []byte) bool {
	switch string(name) {
	case "get", "gets", "gat", "gats":
		return !c.multi.open
	}
	return false
}

// unfinishedLine decides about a line with no end yet, and returns the bytes taken.
//
// A retrieval that outgrows the input buffer is collected whole before any key
// is served: its client may not read a reply until it has finished writing.
func (c *conn) unfinishedLine(in []byte) int {
	if len(in) <= maxLine {
		return 0
	}
	if name, _ := cutWord(in[:maxLine]); !c.mayBeLong(name) {
		c.hangUp(errLongLine)
		return len(in)
	}
	if len(in) < inputSize {
		return 0
	}
	c.longLine = true
	return c.continueLongLine(in)
}

func (c *conn) continueLongLine(in []byte) int {
	spool := c.openSpool()
	end := bytes.IndexByte(in, '\n')
	if end >= 0 {
		in = in[:end+1]
	}
	if spool.Len()+len(in) > maxRetrievalLine {
		c.hangUp(errLongLine)
	} else if err := spool.Append(in); err != nil {
		c.fail(err)
	} else if end >= 0 {
		c.serveLongLine()
		spool.Reset()
		c.longLine = false
	}
	return len(in)
}

// serveLongLine runs the spooled retrieval, a buffer of whole keys at a time.
func (c *conn) serveLongLine() {
	buf := c.srv.workspaces.inputs.get()
	defer c.srv.workspaces.inputs.put(buf)
	var r retrieval
	for offset := 0; offset < c.spool.Len() && !c.closing; {
		chunk := buf[:min(inputSize, c.spool.Len()-offset)]
		if err := c.spool.Load(chunk, offset); err != nil {
			c.fail(err)
			return
		}
		keys, size := cutLine(chunk)
		if size == 0 {
			if size = bytes.LastIndexByte(chunk, ' ') + 1; len(chunk)-size > cache.MaxKeyLen+1 {
				size = len(chunk) // it ends in a key that addKeys will refuse
			}
			keys = chunk[:size]
		}
		ok := true
		if offset == 0 {
			r, keys, ok = c.beginRetrieval(cutWord(keys))
		}
		if ok {
			_, ok = c.addKeys(r, keys)
		}
		if !ok {
			return
		}
		c.run()
		offset += size
	}
	c.w.tally.requests[ClassGet]++
	c.say("END")
}

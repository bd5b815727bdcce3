package server

import (
	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/hotkeys"
)

// form is the shape of the reply to an operation.
type form uint8

const (
	formGet     form = iota // one key of get or gat
	formGets                // one key of gets or gats
	formClassic             // the one-line replies of the text protocol
	formMeta
	formDebug // me
	formBinary
	formNone // an operation that the server added itself
)

// request is what the reply to an operation needs beyond the operation.
type request struct {
	flags  []byte // meta: the flags as sent
	opaque uint32 // binary
	opcode opcode // binary
	form   form
	quiet  bool // noreply, q, or a quiet opcode
	more   bool // further keys of the same retrieval follow
}

// add queues an operation. Its key, value and flags must stay in place until run.
// A full batch runs first, unless it is a transaction.
func (c *conn) add(kind cache.Kind, key []byte, r request) *cache.Op {
	w := c.w
	if len(w.requests) == maxBatch && !c.multi.open {
		c.run()
	}
	w.requests = append(w.requests, r)
	return w.batch.Add(kind, key)
}

// truncate takes back the queued operations from the nth on.
func (w *workspace) truncate(n int) {
	w.batch.Ops, w.requests = w.batch.Ops[:n], w.requests[:n]
}

// refuseValue skips a body that cannot be stored. With supersedes it also removes
// the old value, which its client now believes to be stale.
func (c *conn) refuseValue(key []byte, supersedes bool, body int) {
	c.skip = body
	if supersedes {
		c.add(cache.Delete, key, request{form: formNone})
	}
}

// run commits the queued operations and puts their replies in the output. All
// that it leaves unsent has been copied.
func (c *conn) run() {
	w := c.w
	if len(w.requests) == 0 {
		return
	}
	c.prepare(w.batch.Ops)
	for requests := w.requests; w.batch.Pending() && !c.broken; {
		ops := c.srv.cache.Do(&w.batch)
		c.reply(ops, requests)
		requests = requests[len(ops):]
		c.flushIfUrgent()
		if c.frame.size == 0 {
			c.lease.Release()
		}
	}
	w.batch.Reset()
	w.requests = w.requests[:0]
}

// prepare samples the keys, and applies DisableCAS.
func (c *conn) prepare(ops []cache.Op) {
	w := c.w
	for ; w.untilSample < len(ops); w.untilSample += hotkeys.Gap() {
		c.srv.hot.Sample(ops[w.untilSample].Key, w.began)
	}
	w.untilSample -= len(ops)
	if !c.srv.opts.DisableCAS {
		return
	}
	for i := range ops {
		op := &ops[i]
		if op.Kind == cache.Append || op.Kind == cache.Prepend || op.Kind == cache.Delete && op.CAS == 0 {
			op.Modifiers &^= cache.CompareCAS // memcached lets these through
		}
		op.CAS = 0 // which no item has
		op.Modifiers &^= cache.SetCAS
		if op.Kind != cache.Delete {
			op.Modifiers &^= cache.Invalidate
		}
	}
}

func (c *conn) reply(ops []cache.Op, requests []request) {
	out, t, hideCAS := &c.w.out, &c.w.tally, c.srv.opts.DisableCAS
	for i := range ops {
		op, r := &ops[i], &requests[i]
		if hideCAS {
			op.Result.CAS = 0
		}
		switch r.form {
		case formGet, formGets:
			out.retrieval(op, r)
		case formClassic:
			out.classic(op, r)
		case formMeta:
			out.meta(op, r)
		case formBinary:
			out.binary(op, r)
		case formDebug:
			out.debug(op, r)
			t.Meta++
			continue
		case formNone:
			continue
		}
		t.count(op, r)
	}
}

package server

import (
	"errors"
	"fmt"
	"strings"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
)

// multi is a transaction between its multi and its exec. The commands wait in
// the connection's spool as they were sent, and are parsed by exec.
type multi struct {
	open     bool
	commands int
	refusal  string // if set, what exec will answer; nothing more is queued
}

// errAborted makes Update roll back.
var errAborted = errors.New("a write's condition failed")

// maxQueued is the most bytes of commands in a transaction: its values, and 512 for each line.
func (s *Server) maxQueued() int { return s.cache.MaxTxBytes() + 512*cache.MaxTxOps }

func (c *conn) openMulti(args []byte) {
	c.multi = multi{open: true}
	c.openSpool()
	if extra, _ := cutWord(args); len(extra) > 0 {
		c.refuse("CLIENT_ERROR multi takes no arguments")
	}
}

// refuse dooms the transaction and frees its queue. The first reason stands.
func (c *conn) refuse(reply string) {
	if c.multi.refusal == "" {
		c.multi.refusal = reply
		c.spool.Reset()
	}
}

func (c *conn) refuseCommand(index int, problem string) {
	if c.multi.refusal != "" {
		return
	}
	if problem == errUnknown {
		problem = errFormat
	}
	_, reason, _ := strings.Cut(problem, " ")
	c.refuse(fmt.Sprintf("CLIENT_ERROR transaction command %d: %s", index, reason))
}

// queue is parseText inside a transaction, for a line of size bytes at the start of in.
func (c *conn) queue(name, args, in []byte, size int) int {
	const errOther = "CLIENT_ERROR only mg, ms, md and ma may follow multi"
	index, body := c.multi.commands, 0
	switch string(name) {
	case "exec":
		if extra, _ := cutWord(args); len(extra) > 0 {
			c.refuse("CLIENT_ERROR exec takes no arguments")
		}
		c.run()
		c.exec()
		return size
	case "discard":
		c.closeMulti()
		c.say("OK")
		return size
	case "quit":
		c.closing = true
	case "mg", "md", "ma":
	case "ms":
		_, n, _, ok := splitMetaSet(args)
		if !ok {
			c.refuseCommand(index, errFormat)
		} else if body = n; body-2 > c.srv.maxValue {
			c.refuseCommand(index, errTooLarge)
		}
	default:
		body = announcedBody(name, args) // or it could pass for a discard
		c.closing = body == 0 && isHTTP(args)
		c.refuseCommand(index, errOther)
	}
	switch {
	case c.multi.refusal != "":
	case index == cache.MaxTxOps:
		c.refuse(fmt.Sprintf("CLIENT_ERROR transaction too large: more than %d commands", cache.MaxTxOps))
	case c.spool.Len()+size+body > c.srv.maxQueued():
		c.refuse(c.tooManyBytes())
	}
	if c.multi.refusal != "" {
		c.skip = body
		return size
	}
	if size += body; size <= len(in) {
		c.multi.commands++
		if err := c.spool.Append(in[:size]); err != nil {
			c.refuseForMemory(err)
		}
	}
	return size
}

func (c *conn) tooManyBytes() string {
	return fmt.Sprintf("CLIENT_ERROR transaction too large: more than %d bytes", c.srv.cache.MaxTxBytes())
}

func (c *conn) refuseForMemory(err error) {
	c.srv.log.Warn("refused a transaction", zap.Error(err))
	c.refuse("SERVER_ERROR out of memory queueing transaction")
}

func (c *conn) closeMulti() {
	c.multi = multi{}
	c.spool.Reset()
}

// exec runs the transaction and answers. The batch is empty before and after;
// meanwhile it only holds the operations, which never pass through Do.
func (c *conn) exec() {
	w := c.w
	if c.multi.refusal == "" {
		c.parseQueue()
	}
	requests := w.tally.requests
	if c.multi.refusal == "" {
		c.commit(w.batch.Ops)
	}
	if c.multi.refusal != "" {
		w.tally.TxRefused++
		w.out.line(c.multi.refusal)
	}
	w.tally.requests = requests // its commands are not requests of their own
	w.tally.requests[ClassExec]++
	clear(w.batch.Ops) // they point to the values read, on the heap
	w.batch.Reset()
	w.requests = w.requests[:0]
	c.closeMulti()
	if w.out.urgent() {
		c.flushThroughSpool()
	}
}

func (c *conn) parseQueue() {
	if c.spool.Len() > inputSize {
		c.leaveSlot() // Bytes may wait for memory
	}
	queue, err := c.spool.Bytes()
	if err != nil {
		c.refuseForMemory(err)
		return
	}
	for index := 0; len(queue) > 0; index++ {
		line, size := cutLine(queue)
		queue = queue[size:]
		name, args := cutWord(line)
		key, flags := cutToken(args)
		value, terminated := []byte(nil), true
		if name[1] == 's' {
			key, size, flags, _ = splitMetaSet(args)
			value, terminated = cutValue(queue[:size])
			queue = queue[size:]
		}
		op, problem := c.addMeta(name[1], key, flags)
		if problem == "" && !terminated {
			problem = errChunk
		}
		if problem != "" {
			c.refuseCommand(index, problem)
			return
		}
		op.Value = value
	}
}

func (c *conn) commit(ops []cache.Op) {
	c.prepare(ops)
	var failed int
	err := c.srv.cache.Update(func(tx *cache.Tx) error {
		for i := range ops {
			op := &ops[i]
			tx.Do(op)
			if op.Result.Status != cache.OK && metaCode(op) != "EN" {
				failed = i
				return errAborted
			}
		}
		return nil
	})
	out := &c.w.out
	switch {
	case err == nil:
		c.w.tally.TxCommitted++
		out.buf = append(appendUint(append(out.buf, "COMMITTED "...), uint64(len(ops))), '\r', '\n')
		c.reply(ops, c.w.requests)
	case errors.Is(err, cache.ErrTxTooLarge):
		c.refuse(c.tooManyBytes())
	case errors.Is(err, cache.ErrNoMemory), errors.Is(err, errAborted) && ops[failed].Result.Status == cache.NoMemory:
		c.refuse(errNoMemory)
	case !errors.Is(err, errAborted):
		c.refuse("SERVER_ERROR " + err.Error())
	case metaCode(&ops[failed]) == "":
		c.refuseCommand(failed, errorText(ops[failed].Result.Status))
	default:
		c.w.tally.TxAborted++
		out.buf = append(appendUint(append(out.buf, "ABORTED "...), uint64(failed)), ' ')
		out.line(metaCode(&ops[failed]))
	}
}

// flushThroughSpool is flush for a long reply on the heap, which a slow client must
// not be able to pin: the spool is bounded by the budget.
func (c *conn) flushThroughSpool() {
	defer c.spool.Reset()
	out := &c.w.out
	pieces, size := out.seal()
	for _, p := range pieces {
		if err := c.spool.Append(p); err != nil {
			c.fail(err)
			break
		}
	}
	if out.reset(); cap(out.buf) > 2*outputSize {
		out.buf = nil
	}
	c.w.tally.bytesWritten += uint64(size)
	c.publish()
	c.sendStored(c.spool)
	out.reset()
}

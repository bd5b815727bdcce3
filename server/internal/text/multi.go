package text

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/meta"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// A transaction within both of these is brief.
const (
	briefCommands = 32
	briefBytes    = 32 << 10
)

// multi is a transaction between its multi and its exec. The commands wait as
// they were sent, and are parsed by exec.
type multi struct {
	queued   []byte
	commands int
	body     int    // bytes of the last command's data block still to come
	reads    bool   // some command may read a value
	refusal  string // if set, what exec will answer; nothing more is queued
}

// MaxQueued is the most bytes of commands in a transaction: its values, and 512 for each line.
func MaxQueued(maxTxBytes int) int { return maxTxBytes + 512*cache.MaxTxOps }

func openMulti(args []byte) *multi {
	m := new(multi)
	if extra, _ := token.CutWord(args); len(extra) > 0 {
		m.refuse("CLIENT_ERROR multi takes no arguments")
	}
	return m
}

// refuse dooms the transaction and frees its queue. The first reason stands.
func (m *multi) refuse(reply string) {
	if m.refusal == "" {
		*m = multi{refusal: reply}
	}
}

func (m *multi) refuseCommand(index int, problem string) {
	if m.refusal != "" {
		return
	}
	if problem == protocol.Unknown {
		problem = protocol.BadFormat
	}
	_, reason, _ := strings.Cut(problem, " ")
	m.refuse(fmt.Sprintf("CLIENT_ERROR transaction command %d: %s", index, reason))
}

func tooManyBytes(s *protocol.Session) string {
	return fmt.Sprintf("CLIENT_ERROR transaction too large: more than %d bytes", s.MaxTxBytes)
}

// queue is parseLine inside a transaction. line has its ending.
func (p *Parser) queue(q *protocol.Queue, s *protocol.Session, name, args, line []byte) {
	m := p.multi
	index, body := m.commands, announcedBody(name, args)
	switch string(name) {
	case "exec":
		if extra, _ := token.CutWord(args); len(extra) > 0 {
			m.refuse("CLIENT_ERROR exec takes no arguments")
		}
		p.multi, s.Task = nil, m.task(s)
		return
	case "discard":
		p.multi = nil
		q.Say("OK")
		return
	case "quit":
		s.Closing = true
	case "mg":
		m.reads = true
	case "md", "ma":
	case "ms":
		if body == 0 {
			m.refuseCommand(index, protocol.BadFormat)
		} else if body-2 > s.MaxValue {
			m.refuseCommand(index, protocol.TooLarge)
		}
	default:
		s.Closing = body == 0 && isHTTP(args)
		m.refuseCommand(index, "CLIENT_ERROR only mg, ms, md and ma may follow multi")
	}
	switch {
	case m.refusal != "":
	case index == cache.MaxTxOps:
		m.refuse(fmt.Sprintf("CLIENT_ERROR transaction too large: more than %d commands", cache.MaxTxOps))
	case len(m.queued)+len(line)+body > MaxQueued(s.MaxTxBytes):
		m.refuse(tooManyBytes(s))
	}
	if m.refusal != "" {
		s.Skip = body // or it could pass for a discard
		return
	}
	m.queued, m.commands, m.body = append(m.queued, line...), index+1, body
}

func (m *multi) takeBody(in []byte) int {
	n := min(m.body, len(in))
	m.queued, m.body = append(m.queued, in[:n]...), m.body-n
	return n
}

func (m *multi) task(s *protocol.Session) *protocol.Task {
	t := &protocol.Task{
		Run:    func(w *protocol.Reply) { m.exec(s, w) },
		Memory: cap(m.queued),
		Brief:  m.commands <= briefCommands && len(m.queued) <= briefBytes,
	}
	if m.reads {
		t.Memory += s.MaxTxBytes
	}
	return t
}

// queues hold a transaction's operations, which never pass through a batch's Do.
var queues = sync.Pool{New: func() any { return new(protocol.Queue) }}

func (m *multi) exec(s *protocol.Session, w *protocol.Reply) {
	q := queues.Get().(*protocol.Queue)
	if m.parse(q); m.refusal == "" {
		m.commit(q, s, w)
	}
	if m.refusal != "" {
		w.Tally.Counts[stats.TxRefused]++
		w.Line(m.refusal)
	}
	w.Tally.Requests = [stats.Classes]uint64{stats.Exec: 1} // its commands are not requests of their own
	clear(q.Batch.Ops)                                      // they point to the values read
	clear(q.Requests)
	q.Reset()
	queues.Put(q)
}

func (m *multi) parse(q *protocol.Queue) {
	for index, rest := 0, m.queued; len(rest) > 0; index++ {
		line, size := token.CutLine(rest)
		rest = rest[size:]
		name, args := token.CutWord(line)
		key, flags := token.Cut(args)
		value, terminated := []byte(nil), true
		if name[1] == 's' {
			key, size, flags, _ = meta.SplitSet(args)
			value, terminated = token.CutValue(rest[:size])
			rest = rest[size:]
		}
		op, problem := meta.Add(q, name[1], key, flags)
		if problem == "" && !terminated {
			problem = protocol.BadChunk
		}
		if problem != "" {
			m.refuseCommand(index, problem)
			return
		}
		op.Value = value
	}
}

var errAborted = errors.New("a write's condition failed")

func (m *multi) commit(q *protocol.Queue, s *protocol.Session, w *protocol.Reply) {
	ops, failed := q.Batch.Ops, 0
	err := s.Host.Transact(w, ops, func(i int) error {
		if ops[i].Result.Status != cache.OK && meta.Code(&ops[i]) != "EN" {
			failed = i
			return errAborted
		}
		return nil
	})
	switch {
	case err == nil:
		w.Tally.Counts[stats.TxCommitted]++
		replyCommitted(q, w)
	case errors.Is(err, cache.ErrTxTooLarge):
		m.refuse(tooManyBytes(s))
	case errors.Is(err, cache.ErrNoMemory), errors.Is(err, errAborted) && ops[failed].Result.Status == cache.NoMemory:
		m.refuse(protocol.NoMemory)
	case !errors.Is(err, errAborted):
		m.refuse("SERVER_ERROR " + err.Error())
	case meta.Code(&ops[failed]) == "":
		m.refuseCommand(failed, protocol.ErrorText(ops[failed].Result.Status))
	default:
		w.Tally.Counts[stats.TxAborted]++
		w.Buf = append(token.AppendUint(append(w.Buf, "ABORTED "...), uint64(failed)), ' ')
		w.Line(meta.Code(&ops[failed]))
	}
}

func replyCommitted(q *protocol.Queue, w *protocol.Reply) {
	const usualLine = 32
	ops, size := q.Batch.Ops, usualLine
	for i := range ops {
		size += usualLine + len(ops[i].Result.Value)
	}
	w.Buf = append(token.AppendUint(append(slices.Grow(w.Buf, size), "COMMITTED "...), uint64(len(ops))), "\r\n"...)
	for i := range ops {
		meta.Reply(&w.Output, &q.Requests[i], &ops[i])
		protocol.Count(&w.Tally, &q.Requests[i], ops[i:i+1], true)
	}
}

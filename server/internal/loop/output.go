package loop

import (
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/binary"
	"github.com/hetmcached/hetmcached/server/internal/meta"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/text"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// outboxSize is how many bytes of replies are sent before the cache is asked for more.
const outboxSize = 64 << 10

// outbox is the replies of one batch, or of a part of it, to all its connections.
type outbox struct {
	out      protocol.Output
	letters  []letter
	last     letter  // where the last one ends
	answered []*Conn // those whose part of the batch is over
	writes   []transport.Write
	writers  []*Conn // one for each of writes
}

// letter is where a connection's replies end in the outbox.
type letter struct {
	to        *Conn
	end, held int
}

// reply answers and counts a request, or with ops a part of a retrieval.
func (l *Loop) reply(r *protocol.Request, ops []cache.Op, last bool) {
	if l.Settings.DisableCAS {
		protocol.HideCAS(ops)
	}
	switch out := &l.out; r.Form {
	case protocol.Get, protocol.Gets:
		text.ReplyValues(out, r, ops, last)
	case protocol.Classic:
		text.Reply(out, r, &ops[0])
	case protocol.Meta:
		meta.Reply(out, r, &ops[0])
	case protocol.Debug:
		meta.ReplyDebug(out, r, &ops[0])
	case protocol.Binary:
		binary.Reply(out, r, &ops[0])
	case protocol.BinaryStatus:
		binary.ReplyStatus(out, r)
	case protocol.Line:
		if !r.Quiet {
			out.Line(r.Text)
		}
	}
	protocol.Count(&l.tally, r, ops, last)
}

// cut addresses the replies since the last cut to c, and returns their weight:
// their size, or more for values that keep much larger blocks from being freed.
func (l *Loop) cut(c *Conn) (weight int) {
	size := len(l.out.Buf) - l.last.end
	weight = size
	for i := l.last.held; i < len(l.out.Held); i++ {
		pages := &l.out.Held[i].Pages
		size, weight = size+pages.Len(), weight+max(pages.Len(), pages.Footprint()/4)
	}
	if size > 0 {
		l.last = letter{c, len(l.out.Buf), len(l.out.Held)}
		l.letters = append(l.letters, l.last)
		l.tally.Counts[stats.BytesWritten] += uint64(size)
	}
	return weight
}

// flush sends the outbox, and lets the connections that it has answered go on.
// What a socket does not take at once becomes its connection's backlog.
func (l *Loop) flush(began time.Duration) {
	l.publish(l.Clock() - began)
	var from letter
	for _, to := range l.letters {
		c, data, held := to.to, l.out.Buf[from.end:to.end], l.out.Held[from.held:to.held]
		if len(held) > 0 || c.backlog != nil || c.broken {
			l.enqueue(c, data, held, from.end)
		} else {
			l.writes, l.writers = append(l.writes, transport.Write{Socket: c.socket, Data: data}), append(l.writers, c)
		}
		from = to
	}
	l.poller.Send(l.writes)
	for i, c := range l.writers {
		if w := &l.writes[i]; w.Err != nil {
			c.broken = true
		} else if w.Sent < len(w.Data) || c.socket.Unsent() {
			l.enqueue(c, w.Data[w.Sent:], nil, 0)
			c.blocked = true
		}
	}
	for _, to := range l.letters {
		if c := to.to; c.backlog != nil && !c.blocked {
			l.drain(c)
		}
	}
	for _, c := range l.answered {
		l.advance(c)
	}
	l.out.Buf, l.out.Held, l.letters, l.last = l.out.Buf[:0], l.out.Held[:0], l.letters[:0], letter{}
	l.answered, l.writes, l.writers = l.answered[:0], l.writes[:0], l.writers[:0]
}

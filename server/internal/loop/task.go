package loop

import (
	"context"
	"time"

	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// task is a protocol.Task at work on its own goroutine. Its Reply belongs to the
// loop from each Deliver until resume.
type task struct {
	protocol.Reply
	loop   *Loop
	conn   *Conn
	began  time.Duration
	cancel context.CancelFunc
	resume chan struct{}

	// These belong to the loop.
	paused, endless, ended bool
	counted                bool // in Loop.away
}

// recount keeps a task out of Loop.away while it waits for its client or, if it is endless, for an event.
func (t *task) recount() {
	away := !t.paused && !t.ended && (!t.endless || t.Context.Err() != nil)
	if away && !t.counted {
		t.loop.away++
	} else if !away && t.counted {
		t.loop.away--
	}
	t.counted = away
}

func (t *task) interrupt() {
	t.cancel()
	t.recount()
}

func (l *Loop) startTask(c *Conn) {
	work := c.session.Task
	if !l.askHeap(c, work.Memory) {
		return
	}
	c.session.Task = nil
	if work.Brief {
		w := &l.brief
		w.Context, w.Client, w.Peer, w.HangUp = context.Background(), c.ID, c.Peer, false
		l.endTask(c, w, l.now, l.perform(c, work, w))
		return
	}
	l.publish(0) // it may be asking for the statistics
	t := &task{loop: l, conn: c, began: l.now, resume: make(chan struct{}, 1)}
	t.Link, t.Client, t.Peer = t, c.ID, c.Peer
	t.Context, t.cancel = context.WithCancel(context.Background())
	c.task, c.wait = t, forTask
	t.recount()
	go func() {
		panicked := l.perform(c, work, &t.Reply)
		t.cancel()
		l.post(func() {
			t.ended = true
			t.recount()
			c.task, t.HangUp = nil, t.HangUp || t.endless
			l.endTask(c, &t.Reply, t.began, panicked)
		})
	}()
}

func (l *Loop) perform(c *Conn, work *protocol.Task, w *protocol.Reply) (panicked bool) {
	defer l.survive(c, &panicked)
	work.Run(w)
	return false
}

func (l *Loop) endTask(c *Conn, w *protocol.Reply, began time.Duration, panicked bool) {
	if panicked {
		l.panicked(c)
	}
	c.session.Closing = c.session.Closing || w.HangUp
	c.markActive(l.now)
	l.forward(c, w, began)
	l.advance(c)
}

// forward counts and sends what a task has made so far.
func (l *Loop) forward(c *Conn, w *protocol.Reply, began time.Duration) {
	w.Tally.Counts[stats.BytesWritten] += uint64(len(w.Buf))
	l.meter.Publish(&w.Tally, l.Clock()-began)
	if len(w.Buf) > 0 && !c.broken {
		l.enqueue(c, w.Buf, nil, 0)
		l.drain(c)
	}
	if w.Buf = w.Buf[:0]; cap(w.Buf) > allowance {
		w.Buf = nil
	}
}

// advanceTask is advance while a task runs. The connection cannot close before that ends.
func (l *Loop) advanceTask(c *Conn) {
	t := c.task
	if c.broken {
		t.interrupt()
		l.freeBacklog(c)
	}
	if c.backlog != nil {
		l.awaitRoom(c)
		return
	}
	if c.wait = forTask; t.paused {
		t.paused = false
		t.recount()
		t.resume <- struct{}{}
	}
}

func (t *task) Deliver() {
	l, c := t.loop, t.conn
	l.post(func() {
		t.paused = true
		t.recount()
		l.forward(c, &t.Reply, t.began)
		l.advance(c)
	})
	<-t.resume
}

func (t *task) Endless() {
	t.loop.post(func() {
		t.endless = true
		t.recount()
		t.loop.poller.Want(t.conn.socket, transport.Readable)
	})
}

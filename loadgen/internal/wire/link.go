package wire

import (
	"cmp"
	"context"
	"net"
	"time"
)

// inlineSize is what any socket buffers without its peer reading. A larger
// batch is written while its replies are read: otherwise the server could
// block on writing replies while we block on writing requests.
const inlineSize = 8000

// link is the connection to one server.
type link struct {
	addr    string
	conn    net.Conn
	unwatch func() bool
	timeout time.Duration
	// armed is when the deadline was last moved.
	armed time.Time

	batch   batch
	replies replyReader
	out     []byte

	// While sending is set, the sender goroutine owns out and reads batch.
	sending bool
	wake    chan struct{}
	sent    chan error
}

func dialLink(ctx context.Context, addr string, o Options) (*link, error) {
	timeout := cmp.Or(o.Timeout, DefaultTimeout)
	conn, err := o.Connect(ctx, addr, timeout)
	if err != nil {
		return nil, err
	}
	l := &link{
		addr: addr, conn: conn, timeout: timeout,
		unwatch: context.AfterFunc(ctx, func() { conn.Close() }),
		wake:    make(chan struct{}, 1), sent: make(chan error, 1),
	}
	l.batch.protocol, l.batch.transaction = o.Protocol, o.Transactions
	l.replies = replyReader{source: conn, allowEmpty: o.AllowEmpty, onRead: l.extendDeadline}
	go func() {
		for range l.wake {
			l.sent <- l.write()
		}
	}()
	return l, nil
}

func (l *link) close() {
	l.unwatch()
	l.conn.Close()
	close(l.wake)
}

// extendDeadline moves the deadline only now and then, as moving it costs
// about as much as handling several keys.
func (l *link) extendDeadline(now time.Time) {
	if slack := l.timeout / 8; now.Sub(l.armed) > slack {
		l.armed = now
		// This fails only on a closed connection, which the next read reports.
		_ = l.conn.SetDeadline(now.Add(l.timeout + slack))
	}
}

func (l *link) write() (err error) {
	l.out, err = l.batch.writeTo(l.conn, l.out)
	return err
}

func (l *link) send(now time.Time) error {
	l.extendDeadline(now)
	if l.sending = l.batch.wireSize() > inlineSize; l.sending {
		l.wake <- struct{}{}
		return nil
	}
	return l.write()
}

func (l *link) receive(results []Result) error {
	if err := l.replies.readBatch(&l.batch, results); err != nil {
		return err
	}
	if l.sending {
		if err := <-l.sent; err != nil {
			return err
		}
	}
	l.batch.reset()
	return nil
}

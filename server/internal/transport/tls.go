package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// recordSize is the most plaintext in a TLS record.
	recordSize = 16 << 10
	// maxUnsent bounds what TLS may write of its own accord to a client that does not read.
	maxUnsent = 2 * recordSize
)

var records = sync.Pool{New: func() any { return new([recordSize]byte) }}

// Session is a connection that has finished its TLS handshake.
type Session struct{ secure *secure }

// secure is TLS without a goroutine. It is also the net.Conn below that TLS: one
// that blocks during the handshake, and afterwards never does. Package tls keeps
// its place when a read fails with a temporary error. It cannot do so in a write,
// so what the kernel does not take is kept here.
type secure struct {
	net.Conn
	conn *tls.Conn

	fd      int  // -1 until Adopt
	drained bool // the kernel had no more input at the last read
	more    bool // conn may hold input that no readiness will announce
	unsent  []byte
}

// Handshake speaks TLS as the server on c. It blocks, and ctx's end closes c.
func Handshake(ctx context.Context, c net.Conn, config *tls.Config) (Session, error) {
	s := &secure{Conn: c, fd: -1}
	s.conn = tls.Server(s, config)
	return Session{s}, s.conn.HandshakeContext(ctx)
}

// Resumed reports whether the handshake took up an earlier session.
func (t Session) Resumed() bool { return t.secure.conn.ConnectionState().DidResume }

// Adopt is the package's Adopt, for a socket that carries the TLS connection.
func (t Session) Adopt() (*Socket, error) {
	s, err := Adopt(t.secure.Conn)
	if err == nil {
		s.secure, t.secure.fd, t.secure.more = t.secure, s.fd, true
	}
	return s, err
}

func (s *secure) read(p []byte) (total int, err error) {
	s.drained = false
	for total < len(p) && err == nil {
		var n int
		n, err = s.conn.Read(p[total:])
		total += n
	}
	s.more = !errors.Is(err, unix.EAGAIN)
	if total > 0 || !s.more {
		return total, nil // any other error comes again
	}
	return 0, err
}

func (s *secure) write(pieces [][]byte) (total int, err error) {
	if len(s.unsent) > 0 {
		n, err := sent(send(s.fd, s.unsent))
		if s.unsent = s.unsent[n:]; len(s.unsent) > 0 {
			return 0, err
		}
		s.unsent = nil
	}
	record := records.Get().(*[recordSize]byte)
	defer records.Put(record)
	for offset := 0; len(pieces) > 0 && len(s.unsent) == 0; {
		size := 0
		for size < recordSize && len(pieces) > 0 {
			n := copy(record[size:], pieces[0][offset:])
			if size, offset = size+n, offset+n; offset == len(pieces[0]) {
				pieces, offset = pieces[1:], 0
			}
		}
		if _, err := s.conn.Write(record[:size]); err != nil {
			return total, err
		}
		total += size
	}
	return total, nil
}

func (s *secure) Read(p []byte) (int, error) {
	if s.fd < 0 {
		return s.Conn.Read(p)
	}
	if s.drained {
		return 0, unix.EAGAIN
	}
	n, err := received(receive(s.fd, p))
	if s.drained = n < len(p); n == 0 && err == nil {
		return 0, unix.EAGAIN
	}
	return n, err
}

func (s *secure) Write(p []byte) (n int, err error) {
	switch {
	case s.fd < 0:
		return s.Conn.Write(p)
	case len(s.unsent) > maxUnsent:
		return 0, unix.ENOBUFS
	case len(s.unsent) == 0:
		if n, err = sent(send(s.fd, p)); err != nil {
			return 0, err
		}
	}
	s.unsent = append(s.unsent, p[n:]...)
	return len(p), nil
}

// SetWriteDeadline is called around the closing alert, which cannot block here.
func (s *secure) SetWriteDeadline(time.Time) error { return nil }

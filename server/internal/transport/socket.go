package transport

import (
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// MaxPieces is the most buffers that one read or write takes.
const MaxPieces = 128

// Socket is a connection that never blocks. It belongs to one goroutine.
type Socket struct {
	fd     int
	secure *secure // TLS on top of fd, or nil

	slot    int32
	want    Interest // asked for, and not yet reported
	watched Interest // what the kernel is watching for
	listed  bool     // it is in Poller.changed
	closed  bool

	tcp     bool
	bridged net.Conn // what fd is relayed to, or nil
}

// Adopt turns c into a Socket, which replaces it. After an error c is unchanged.
func Adopt(c net.Conn) (*Socket, error) {
	var bare syscall.Conn
	switch c := c.(type) {
	case *net.TCPConn:
		bare = c
	case *net.UnixConn:
		bare = c
	default: // a wrapper may transform the bytes
		return bridge(c)
	}
	raw, err := bare.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := new(Socket)
	_, s.tcp = c.(*net.TCPConn)
	// Only a close takes a descriptor out of Go's poller, which every packet would wake.
	if closed := raw.Control(func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil {
		return nil, closed
	}
	if err != nil {
		return nil, err
	}
	_ = c.Close()
	return s, nil
}

// Slot is the socket's number in its Poller. Numbers are small, and are used again.
func (s *Socket) Slot() int { return int(s.slot) }

// Read returns 0 and no error when nothing is waiting.
func (s *Socket) Read(p []byte) (int, error) {
	if s.secure != nil {
		return s.secure.read(p)
	}
	return received(receive(s.fd, p))
}

// ReadPieces is Read into several buffers, none of which is empty.
func (s *Socket) ReadPieces(pieces [][]byte) (total int, err error) {
	if s.secure == nil {
		return received(receivePieces(s.fd, pieces[:min(len(pieces), MaxPieces)]))
	}
	for _, p := range pieces {
		n, err := s.secure.read(p)
		if total += n; total == 0 || n < len(p) {
			return total, err
		}
	}
	return total, nil
}

// Write sends a prefix of pieces, none of which is empty.
func (s *Socket) Write(pieces ...[]byte) (int, error) {
	pieces = pieces[:min(len(pieces), MaxPieces)]
	switch {
	case s.secure != nil:
		return s.secure.write(pieces)
	case len(pieces) == 0:
		return 0, nil
	case len(pieces) == 1: // the kernel need not read a header and a vector
		return sent(send(s.fd, pieces[0]))
	}
	return sent(sendPieces(s.fd, pieces))
}

// Unsent reports whether the socket keeps bytes that Write has taken. Another
// Write, even of nothing, must follow when there is room.
func (s *Socket) Unsent() bool { return s.secure != nil && len(s.secure.unsent) > 0 }

// Undelivered returns how many bytes written the peer's host has not
// acknowledged, or 0 if that cannot be known.
func (s *Socket) Undelivered() int {
	if !s.tcp {
		return 0
	}
	return unacknowledged(s.fd)
}

// Close is for a socket that is in no Poller.
func (s *Socket) Close() {
	s.closed = true
	if s.secure != nil {
		_ = s.secure.conn.CloseWrite() // the client is being dropped, whether or not it hears
	}
	if s.bridged != nil {
		_ = s.bridged.SetDeadline(time.Now().Add(bridgePatience))
	}
	_ = unix.Close(s.fd)
}

func received(n int, errno unix.Errno) (int, error) {
	if n == 0 && errno == 0 {
		return 0, io.EOF
	}
	return sent(n, errno)
}

func sent(n int, errno unix.Errno) (int, error) {
	switch errno {
	case 0:
		return n, nil
	case unix.EAGAIN, unix.EINTR:
		return 0, nil
	}
	return 0, errno
}

// IsShortage reports whether err means that the process is out of descriptors or
// the kernel of memory, which may pass.
func IsShortage(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOBUFS || errno == syscall.ENOMEM
}

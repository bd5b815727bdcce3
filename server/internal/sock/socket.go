package sock

import (
	"io"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxVector is the most buffers in one write.
const maxVector = 64

// socket is a Stream over a non-blocking descriptor.
//
// It stays inside one RawConn.Read for as long as it can. The runtime forgets a
// readiness edge when a Read begins but keeps one that arrives during it, so a
// socket known to be empty can go back to waiting without a read that fails.
type socket struct {
	raw syscall.RawConn
	fd  int

	hinted bool // the kernel tells each read whether input, or its end, remains
	empty  bool // the last read was told that nothing does
	// wrote is set by a write after that read. The hint does not cover a reset
	// that came with the data, but such a write would have failed.
	wrote bool
	calls int // system calls since the last wait
}

func newSocket(raw syscall.RawConn) *socket {
	s := &socket{raw: raw}
	// Control fails only on a closed connection, which Run then reports.
	_ = raw.Control(func(fd uintptr) {
		s.fd = int(fd)
		s.hinted = enableHints(s.fd)
	})
	return s
}

func (s *socket) Run(ready func() bool) error {
	return s.raw.Read(func(uintptr) bool {
		s.empty, s.calls = false, 0
		return ready()
	})
}

func (s *socket) Read(p []byte) (int, error) {
	if s.empty && s.wrote {
		return 0, nil
	}
	for {
		n, empty, errno := s.receive(p)
		s.empty, s.wrote = empty, false
		switch {
		case errno == unix.EINTR:
		case errno == unix.EAGAIN:
			return 0, nil
		case errno != 0:
			return 0, errno
		case n == 0:
			return 0, io.EOF
		default:
			return n, nil
		}
	}
}

func (s *socket) Poll(p []byte) (int, error) {
	s.empty, s.calls = false, 0
	return s.Read(p)
}

func (s *socket) Write(bufs [][]byte) (n int, wait bool, err error) {
	bufs = bufs[:min(len(bufs), maxVector)]
	offered := 0
	for _, b := range bufs {
		offered += len(b)
	}
	switch n, errno := s.send(bufs); errno {
	case 0:
		s.wrote = true
		return n, n < offered, nil
	case unix.EINTR:
		return 0, false, nil
	case unix.EAGAIN:
		return 0, true, nil
	default:
		return 0, false, errno
	}
}

func (s *socket) WaitWrite() error { return s.raw.Write(writable) }

// writable asks the kernel, because the edge may have come before the wait began.
func writable(fd uintptr) bool {
	fds := [1]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}
	n, err := unix.Poll(fds[:], 0)
	return n > 0 || err != nil
}

//go:build !linux || !(amd64 || arm64)

package sock

import (
	"errors"

	"golang.org/x/sys/unix"
)

func enableHints(int) bool { return false }

func (s *socket) receive(p []byte) (n int, empty bool, errno unix.Errno) {
	n, err := unix.Read(s.fd, p)
	return n, false, errnoOf(err)
}

func (s *socket) send(bufs [][]byte) (int, unix.Errno) {
	n, err := unix.Writev(s.fd, bufs)
	return n, errnoOf(err)
}

func errnoOf(err error) unix.Errno {
	if errno, ok := errors.AsType[unix.Errno](err); ok || err == nil {
		return errno
	}
	return unix.EIO
}

//go:build !linux || !(amd64 || arm64)

package transport

import (
	"errors"

	"golang.org/x/sys/unix"
)

func receive(fd int, p []byte) (int, unix.Errno) { return withErrno(unix.Read(fd, p)) }
func send(fd int, p []byte) (int, unix.Errno)    { return withErrno(unix.Write(fd, p)) }

func receivePieces(fd int, pieces [][]byte) (int, unix.Errno) {
	return withErrno(unix.Readv(fd, pieces))
}

func sendPieces(fd int, pieces [][]byte) (int, unix.Errno) {
	return withErrno(unix.Writev(fd, pieces))
}

func withErrno(n int, err error) (int, unix.Errno) {
	if errno, ok := errors.AsType[unix.Errno](err); ok || err == nil {
		return n, errno
	}
	return n, unix.EIO
}

func unacknowledged(int) int { return 0 }

func newRing(*Poller, bool) (engine, error) {
	return nil, errors.New("it needs Linux on amd64 or arm64")
}

func newPortable(p *Poller) (engine, error) { return newPollSet(p), nil }

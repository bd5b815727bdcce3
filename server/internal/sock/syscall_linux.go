//go:build amd64 || arm64

package sock

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// quietCalls is how many system calls in a row bypass the scheduler. They cannot
// block, and announcing one wakes the runtime's monitor thread, which costs an
// unpipelined request more than the cache does. A connection that stays busy
// does announce them: the monitor is what polls the network for the others.
const quietCalls = 8

func enableHints(fd int) bool {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_INQ, 1) == nil
}

func (s *socket) receive(p []byte) (n int, empty bool, errno unix.Errno) {
	var hint struct {
		header unix.Cmsghdr
		queued int32
		_      int32
	}
	vector := unix.Iovec{Base: &p[0], Len: uint64(len(p))}
	msg := unix.Msghdr{Iov: &vector, Iovlen: 1}
	if s.hinted {
		msg.Control, msg.Controllen = (*byte)(unsafe.Pointer(&hint)), uint64(unsafe.Sizeof(hint))
	}
	n, errno = s.call(unix.SYS_RECVMSG, &msg, 0)
	return n, errno == 0 && hint.header.Type == unix.TCP_CM_INQ && hint.queued == 0, errno
}

func (s *socket) send(bufs [][]byte) (int, unix.Errno) {
	var vector [maxVector]unix.Iovec
	for i, b := range bufs {
		vector[i] = unix.Iovec{Base: &b[0], Len: uint64(len(b))}
	}
	msg := unix.Msghdr{Iov: &vector[0], Iovlen: uint64(len(bufs))}
	return s.call(unix.SYS_SENDMSG, &msg, unix.MSG_NOSIGNAL)
}

func (s *socket) call(trap uintptr, msg *unix.Msghdr, flags uintptr) (int, unix.Errno) {
	if s.calls++; s.calls <= quietCalls {
		n, _, errno := unix.RawSyscall(trap, uintptr(s.fd), uintptr(unsafe.Pointer(msg)), flags)
		return int(n), errno
	}
	n, _, errno := unix.Syscall(trap, uintptr(s.fd), uintptr(unsafe.Pointer(msg)), flags)
	return int(n), errno
}

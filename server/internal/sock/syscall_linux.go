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
	n, errno = s.call(unix.SYS_RECVMSG, unsafe.Pointer(&msg), 0, 0)
	return n, errno == 0 && hint.header.Type == unix.TCP_CM_INQ && hint.queued == 0, errno
}

func (s *socket) send(bufs [][]byte) (int, unix.Errno) {
	if len(bufs) == 1 { // the usual reply, for which the kernel need not read a header and a vector
		return s.call(unix.SYS_SENDTO, unsafe.Pointer(&bufs[0][0]), uintptr(len(bufs[0])), unix.MSG_NOSIGNAL)
	}
	var vector [maxVector]unix.Iovec
	for i, b := range bufs {
		vector[i] = unix.Iovec{Base: &b[0], Len: uint64(len(b))}
	}
	msg := unix.Msghdr{Iov: &vector[0], Iovlen: uint64(len(bufs))}
	return s.call(unix.SYS_SENDMSG, unsafe.Pointer(&msg), unix.MSG_NOSIGNAL, 0)
}

func (s *socket) call(trap uintptr, p unsafe.Pointer, third, fourth uintptr) (int, unix.Errno) {
	if s.calls++; s.calls <= quietCalls {
		n, _, errno := unix.RawSyscall6(trap, uintptr(s.fd), uintptr(p), third, fourth, 0, 0)
		return int(n), errno
	}
	n, _, errno := unix.Syscall6(trap, uintptr(s.fd), uintptr(p), third, fourth, 0, 0)
	return int(n), errno
}

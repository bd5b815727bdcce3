//go:build amd64 || arm64

package transport

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// These calls cannot block, so Go's scheduler is not told of them.

func receive(fd int, p []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	return int(n), errno
}

func send(fd int, p []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	return int(n), errno
}

func receivePieces(fd int, pieces [][]byte) (int, unix.Errno) {
	return message(unix.SYS_RECVMSG, fd, pieces, 0)
}

func sendPieces(fd int, pieces [][]byte) (int, unix.Errno) {
	return message(unix.SYS_SENDMSG, fd, pieces, unix.MSG_NOSIGNAL)
}

func message(trap uintptr, fd int, pieces [][]byte, flags uintptr) (int, unix.Errno) {
	var vector [MaxPieces]unix.Iovec
	size := 0
	for _, p := range pieces {
		// The kernel copies faster from one long piece than from several that adjoin.
		if last := &vector[max(size-1, 0)]; uintptr(unsafe.Pointer(last.Base))+uintptr(last.Len) == uintptr(unsafe.Pointer(&p[0])) {
			last.Len += uint64(len(p))
			continue
		}
		vector[size] = unix.Iovec{Base: &p[0], Len: uint64(len(p))}
		size++
	}
	msg := unix.Msghdr{Iov: &vector[0], Iovlen: uint64(size)}
	n, _, errno := unix.RawSyscall(trap, uintptr(fd), uintptr(unsafe.Pointer(&msg)), flags)
	return int(n), errno
}

func unacknowledged(fd int) int {
	n, _ := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	return n
}

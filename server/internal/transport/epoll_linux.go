//go:build amd64 || arm64

package transport

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// epoll leaves an interest in place after reporting it, since it is nearly always
// asked for again. It is withdrawn only when it fires unwanted.
type epoll struct {
	p     *Poller
	fd    int
	found [maxEvents]unix.EpollEvent
}

func newPortable(p *Poller) (engine, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return &epoll{p: p, fd: fd}, err
}

func (e *epoll) watch(s *Socket) { e.set(s, s.want) }

func (e *epoll) forget(s *Socket) { e.set(s, 0) }

func (e *epoll) set(s *Socket, what Interest) {
	if what&(Input|Readable) != 0 {
		what |= Input | Readable
	}
	op := unix.EPOLL_CTL_MOD
	switch {
	case what == s.watched:
		return
	case what == 0: // a hang-up is reported whatever is asked for
		op = unix.EPOLL_CTL_DEL
	case s.watched == 0:
		op = unix.EPOLL_CTL_ADD
	}
	if unix.EpollCtl(e.fd, op, s.fd, &unix.EpollEvent{Events: uint32(what.pollBits()), Fd: s.slot}) != nil && what != 0 {
		// The kernel is out of watches. The socket's owner meets the end of input, and closes it.
		_ = unix.Shutdown(s.fd, unix.SHUT_RDWR)
		e.p.report(s, true, true)
		return
	}
	s.watched = what
}

func (e *epoll) gather(timeout time.Duration) {
	var n uintptr
	var errno unix.Errno
	if timeout >= 0 && timeout <= briefWait {
		n, _, errno = unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(e.fd), uintptr(unsafe.Pointer(&e.found)), maxEvents, uintptr(milliseconds(timeout)), 0, 0)
	} else {
		n, _, errno = unix.Syscall6(unix.SYS_EPOLL_PWAIT, uintptr(e.fd), uintptr(unsafe.Pointer(&e.found)), maxEvents, uintptr(milliseconds(timeout)), 0, 0)
	}
	if errno != 0 {
		return
	}
	for _, event := range e.found[:n] {
		if s := e.p.sockets[event.Fd]; !e.p.reportBits(s, int16(event.Events)) {
			e.set(s, s.want)
		}
	}
}

func (*epoll) pause(d time.Duration) { doze(d) }
func (*epoll) send(writes []Write)   { sendEach(writes) }
func (e *epoll) signal() (int, error) {
	return unix.FcntlInt(uintptr(e.fd), unix.F_DUPFD_CLOEXEC, 0)
}
func (e *epoll) close() { _ = unix.Close(e.fd) }

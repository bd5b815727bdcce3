package transport

import (
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// bridgePatience is how long a relay may go on delivering after its socket has closed.
const bridgePatience = 3 * time.Second

// bridge serves a connection that has no descriptor of its own through a pair of
// sockets and two goroutines.
func bridge(c net.Conn) (*Socket, error) {
	near, far, err := socketPair()
	if err != nil {
		return nil, err
	}
	relay := os.NewFile(uintptr(far), "relay")
	go func() {
		_, _ = io.Copy(relay, c)
		if raw, err := relay.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_WR) })
		}
	}()
	go func() {
		_, _ = io.Copy(c, relay)
		_, _ = c.Close(), relay.Close()
	}()
	return &Socket{fd: near, bridged: c}, nil
}

func socketPair() (a, b int, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return 0, 0, err
	}
	for _, fd := range fds {
		unix.CloseOnExec(fd)
		_ = unix.SetNonblock(fd, true) // fails only on a bad descriptor
	}
	return fds[0], fds[1], nil
}

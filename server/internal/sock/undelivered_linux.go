package sock

import (
	"net"

	"golang.org/x/sys/unix"
)

// Undelivered returns how many bytes written to a TCP connection its peer has
// not acknowledged, or 0 if that cannot be known.
func Undelivered(c net.Conn) (n int) {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return 0
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { n, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
	}
	return n
}

// Package sock lets one goroutine serve a connection without holding a buffer
// while it waits: reads and writes never block, and waiting is a separate step.
package sock

import "net"

// Stream is a connection whose waits are explicit. The waits obey the
// connection's deadlines. The other methods may be called only from
// inside Run's callback.
type Stream interface {
	// Run calls ready at once, and again whenever more input may have come,
	// until ready returns true or a wait fails. Before it returns false, ready
	// must have read until Read found nothing.
	Run(ready func() (done bool)) error
	// Read returns 0 and no error when nothing is waiting.
	Read(p []byte) (int, error)
	// Poll is Read for a caller that is spinning: it looks even if the last read
	// left nothing behind.
	Poll(p []byte) (int, error)
	// Write takes a prefix of bufs, none of which is empty. If it sets wait,
	// WaitWrite must follow.
	Write(bufs [][]byte) (n int, wait bool, err error)
	// WaitWrite blocks until the peer has made room. It uses none of the
	// caller's memory.
	WaitWrite() error
}

// New returns a Stream over c. Only a bare socket is used through its
// descriptor: a wrapper may transform the bytes.
func New(c net.Conn) Stream {
	switch c := c.(type) {
	case *net.TCPConn:
		if raw, err := c.SyscallConn(); err == nil {
			return newSocket(raw)
		}
	case *net.UnixConn:
		if raw, err := c.SyscallConn(); err == nil {
			return newSocket(raw)
		}
	}
	return &staged{conn: c}
}

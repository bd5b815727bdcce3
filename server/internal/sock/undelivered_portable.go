//go:build !linux

package sock

import "net"

// Undelivered returns 0: only Linux is asked what a peer has not acknowledged.
func Undelivered(net.Conn) int { return 0 }

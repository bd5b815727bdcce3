// Package transport moves bytes between many sockets and one goroutine. It knows
// nothing of what they mean.
//
// [Adopt] takes a connection away from Go's own poller and makes it a [Socket],
// whose reads and writes never block. A [Poller] then tells its goroutine which
// of its sockets have input or room, and sends to many of them at once.
package transport

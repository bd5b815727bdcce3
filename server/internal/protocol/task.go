package protocol

import (
	"context"
	"fmt"

	"github.com/hetmcached/hetmcached/server/internal/stats"
)

// chunkSize is how much of a long reply is made before it is sent.
const chunkSize = 32 << 10

// Task is a command that is not a queue's operation. It has a goroutine of its
// own, so it may take its time. Its connection does nothing else meanwhile.
type Task struct {
	Run func(*Reply)
	// Memory is the most that Run holds, if that is more than a chunk or two.
	Memory int
	// Brief tasks neither wait nor stream, and need no goroutine.
	Brief bool
}

// Link is a task's way to its client.
type Link interface {
	// Deliver sends and empties the Reply, and waits until the client has taken it.
	Deliver()
	// Endless makes the context end also when the server begins to stop, or the
	// client closes its side. Its further input is discarded.
	Endless()
}

// Reply is what a task has to say. What is left in it when Run returns is sent.
type Reply struct {
	Output
	Link
	// Context ends when nothing more can reach the client.
	Context context.Context
	Tally   stats.Tally
	// Client is the connection's number, and Peer its address.
	Client uint64
	Peer   fmt.Stringer
	// HangUp closes the connection after the reply.
	HangUp bool
}

// Pace delivers the reply so far if it has grown long. It reports whether the client is still there.
func (w *Reply) Pace() bool {
	if len(w.Buf) >= chunkSize {
		w.Deliver()
	}
	return w.Context.Err() == nil
}

// Say adds a line.
func (w *Reply) Say(line string) {
	w.Line(line)
	w.Pace()
}

// SayUnless is Say, unless the client asked for no reply.
func (w *Reply) SayUnless(noreply bool, line string) {
	if !noreply {
		w.Say(line)
	}
}

package server

import (
	"context"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
)

// Input that meets a closed socket resets it, and the kernel then drops the
// replies that it has not delivered.
func TestShutdownDeliversRepliesToAClientThatKeepsSending(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux is asked what a socket has not delivered")
	}
	r := newRig(t, cache.Options{}, Options{clock: runningClock(t)})
	c, idle, value := r.dial(), r.dial(), pattern(0, mebibyte/2)
	_ = c.Conn.(*net.TCPConn).SetReadBuffer(64 << 10)
	idle.exchange(setRequest("k", value), "STORED\r\n")
	c.exchange("get k\r\n", "V")
	eventually(t, "the kernel has the whole reply", func() bool {
		return strings.HasSuffix(idle.stats("conns")["2:state"], "waiting")
	})
	done := make(chan error, 1)
	go func() { done <- r.Shutdown(context.Background()) }()
	idle.expectClose()
	for want := valueReply("k", value)[1:] + "END\r\n"; want != ""; {
		_, _ = io.WriteString(c, "mn\r\n") // fails once all is delivered
		n := min(len(want), 4096)
		c.expect(want[:n])
		want = want[n:]
	}
	if err := <-done; err != nil {
		t.Error(err)
	}
}

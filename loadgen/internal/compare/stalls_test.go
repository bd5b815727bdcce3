package compare

import (
	"bufio"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
)

// stallingServer makes one get wait during each flush_all.
func stallingServer(t *testing.T, stall time.Duration) *instance {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	flushing := make(chan struct{})
	serve := func(conn net.Conn) {
		defer conn.Close()
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			reply := "END\r\n"
			if lines.Text() == "flush_all" {
				flushing <- struct{}{}
				reply = "OK\r\n"
			}
			select {
			case <-flushing:
				time.Sleep(stall)
			default:
			}
			_, _ = io.WriteString(conn, reply) // a failure ends the scan
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn)
		}
	}()
	return &instance{Server: &launch.Server{Addr: listener.Addr().String()}}
}

func TestTheSecondClientSeesAStall(t *testing.T) {
	in := stallingServer(t, 300*time.Millisecond)
	if ms, err := in.longestWait(t.Context(), []exchange{{[]byte("flush_all\r\n"), "OK"}}); err != nil || ms < 300 {
		t.Errorf("a stall of 300 ms was measured as %v: %v", ms, err)
	}
	if _, err := in.longestWait(t.Context(), []exchange{{[]byte("touch k 0\r\n"), "TOUCHED"}}); err == nil || !strings.Contains(err.Error(), "TOUCHED") {
		t.Errorf("a script that did not do its work gave %v", err)
	}
}

package sock

import (
	"bytes"
	"errors"
	"io"
	"net"
	"runtime"
	"testing"
	"time"
)

func connect(t *testing.T) (server, client net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if client, err = net.Dial("tcp", l.Addr().String()); err != nil {
		t.Fatal(err)
	}
	if server, err = l.Accept(); err != nil {
		t.Fatal(err)
	}
	for _, c := range []net.Conn{server, client} {
		t.Cleanup(func() { c.Close() })
		_ = c.SetDeadline(time.Now().Add(time.Minute))
	}
	return server, client
}

// echo returns the input until it ends, and calls served after each burst of it.
func echo(s Stream, served func()) error {
	buf := make([]byte, 50_000)
	var failure error
	err := s.Run(func() bool {
		for burst := false; ; burst = true {
			var n int
			if n, failure = s.Read(buf); n == 0 {
				if burst && failure == nil {
					served()
				}
				return failure != nil
			}
			for rest := buf[:n]; len(rest) > 0; rest = rest[n:] {
				var wait bool
				if n, wait, failure = s.Write([][]byte{rest}); wait {
					failure = s.WaitWrite()
				}
				if failure != nil {
					return true
				}
			}
		}
	})
	return errors.Join(err, failure)
}

func TestEchoThroughFullBuffers(t *testing.T) {
	type wrapped struct{ net.Conn }
	for name, wrap := range map[string]func(net.Conn) net.Conn{
		"socket": func(c net.Conn) net.Conn { return c },
		"staged": func(c net.Conn) net.Conn { return wrapped{c} },
	} {
		t.Run(name, func(t *testing.T) {
			server, client := connect(t)
			_ = server.(*net.TCPConn).SetWriteBuffer(32 << 10)
			want := bytes.Repeat([]byte("seventeen bytes, "), 100_000)
			go func() {
				_, _ = client.Write(want)
				_ = client.(*net.TCPConn).CloseWrite()
			}()
			done := make(chan error)
			go func() {
				err := echo(New(wrap(server)), func() {})
				server.Close()
				done <- err
			}()
			got, err := io.ReadAll(client)
			if end := <-done; err != nil || !errors.Is(end, io.EOF) || !bytes.Equal(got, want) {
				t.Errorf("got %d of %d bytes and %v; the server ended with %v", len(got), len(want), err, end)
			}
		})
	}
}

func TestRequestCostsOneReadAndOneWrite(t *testing.T) {
	server, client := connect(t)
	s := New(server).(*socket)
	if !s.hinted {
		t.Skip(runtime.GOOS + " does not say what a read leaves behind")
	}
	calls := make(chan int)
	go func() { _ = echo(s, func() { calls <- s.calls }) }()
	for range 100 {
		_, _ = client.Write([]byte("x"))
		if n := <-calls; n != 2 {
			t.Fatalf("%d system calls", n)
		}
	}
}

package testserver

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
)

// Memcached starts memcached for the length of a test and returns its address.
func Memcached(t testing.TB, args ...string) string {
	t.Helper()
	args = append(launch.MemcachedUserArgs(), args...)
	server, err := launch.Start(t.Context(), launch.Command{Path: testenv.Program(t, "memcached"), Args: args})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Stop)
	return server.Addr
}

// Hetmcached returns the path of the server's program.
func Hetmcached(t testing.TB) string {
	t.Helper()
	path, remove, err := launch.FindHetmcached(t.Context(), "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(remove)
	return path
}

// Fake starts a server that stores what it is sent, and answers a get with
// what onHit makes of the stored value. A nil answer drops the connection.
func Fake(t testing.TB, onHit func(value []byte) []byte) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	context.AfterFunc(t.Context(), func() { listener.Close() })
	f := &fake{items: map[string]string{}, onHit: onHit}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go f.serve(conn)
		}
	}()
	return listener.Addr().String()
}

type fake struct {
	onHit func([]byte) []byte
	mu    sync.Mutex
	items map[string]string
}

// serve writes each reply before it reads on, as a simple server would.
func (f *fake) serve(conn net.Conn) {
	defer conn.Close()
	in := bufio.NewReader(conn)
	for {
		line, err := in.ReadString('\n')
		if err != nil {
			return
		}
		reply := "VERSION fake\r\n"
		switch words := strings.Fields(line); words[0] {
		case "get", "gets":
			reply = f.get(words[1:], words[0] == "gets")
		case "set":
			reply = f.set(words, in)
		}
		if _, err := io.WriteString(conn, reply); err != nil || reply == "" {
			return
		}
	}
}

func (f *fake) set(words []string, in io.Reader) string {
	size, _ := strconv.Atoi(words[4])
	data := make([]byte, size+2)
	if _, err := io.ReadFull(in, data); err != nil {
		return ""
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.items[words[1]] = string(data[:size])
	return "STORED\r\n"
}

func (f *fake) get(keys []string, withCAS bool) string {
	var reply, cas string
	if withCAS {
		cas = " 1"
	}
	for _, key := range keys {
		f.mu.Lock()
		stored, found := f.items[key]
		f.mu.Unlock()
		if !found {
			continue
		}
		value := f.onHit([]byte(stored))
		if value == nil {
			return ""
		}
		reply += fmt.Sprintf("VALUE %s 0 %d%s\r\n%s\r\n", key, len(value), cas, value)
	}
	return reply + "END\r\n"
}

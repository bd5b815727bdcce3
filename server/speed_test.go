package server

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
)

type hotPath struct {
	name     string
	size     int // of the values
	keys     int
	requests string
}

func hotPaths() []hotPath {
	each := func(name string, size, n int, request func(key, value string) string) hotPath {
		p := hotPath{name: name, size: size, keys: n}
		for i := range n {
			p.requests += request(fmt.Sprintf("key:%012d", i), pattern(i, size))
		}
		return p
	}
	get := func(key, _ string) string { return "get " + key + "\r\n" }
	multiget := each("multiget", 32, 100, func(key, _ string) string { return " " + key })
	multiget.requests = "get" + multiget.requests + "\r\n"
	return []hotPath{
		multiget,
		each("lone get", 32, 1, get),
		each("gets", 32, 32, get),
		each("sets", 32, 32, setRequest),
		each("mg", 32, 32, func(key, _ string) string { return "mg " + key + " v f k\r\n" }),
		each("ms", 32, 32, func(key, value string) string { return "ms " + key + " 32 T0\r\n" + value + "\r\n" }),
		each("binary gets", 32, 32, func(key, _ string) string { return packet{opcode: 0x0d, key: key}.request() }),
		each("16 KB gets", 16_000, 8, get),
		each("500 KB get", 500_000, 1, get),
		each("500 KB set", 500_000, 1, setRequest),
	}
}

// prepare stores the path's keys, and returns the size of the replies to its requests.
func (p hotPath) prepare(t testing.TB, r *rig) int {
	conn := r.scripted()
	defer conn.close()
	for i := range p.keys {
		if err := r.cache.Set(fmt.Sprintf("key:%012d", i), []byte(pattern(i, p.size)), 0); err != nil {
			t.Fatal(err)
		}
	}
	conn.feed([]byte(p.requests))
	if s := r.Stats().Commands; s.GetHits+s.Sets != uint64(p.keys) || strings.Contains(conn.output.String(), "ERROR") {
		t.Fatalf("the requests got %.100q", conn.output.String())
	}
	return conn.output.Len()
}

func TestHotPathsDoNotAllocate(t *testing.T) {
	if raceDetector {
		t.Skip("the race detector changes what escapes to the heap")
	}
	for _, p := range hotPaths() {
		t.Run(p.name, func(t *testing.T) {
			r := newRig(t, cache.Options{}, Options{})
			requests, replies := []byte(p.requests), make([]byte, p.prepare(t, r))
			c := r.dial()
			if n := testing.AllocsPerRun(200, func() {
				must(c.Write(requests))
				must(io.ReadFull(c.Conn, replies))
			}); n > 0 {
				t.Errorf("%v allocations per round trip", n)
			}
		})
	}
}

// BenchmarkHotPaths measures one connection's requests over a Unix socket, on keys that stay in the CPU's caches.
func BenchmarkHotPaths(b *testing.B) {
	for _, p := range hotPaths() {
		b.Run(p.name, func(b *testing.B) {
			r := newRig(b, cache.Options{}, Options{})
			p.prepare(b, r)
			conn, requests := r.scripted(), []byte(p.requests)
			defer conn.close()
			for b.Loop() {
				conn.feed(requests)
				conn.output.Reset()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*p.keys), "ns/key")
		})
	}
}

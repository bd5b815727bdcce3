package server

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/text"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

const mebibyte, readSize = 1 << 20, transport.MaxData

func TestValuesOfEverySize(t *testing.T) {
	eachMode(t, func(t *testing.T, o cache.Options) {
		r := newRig(t, o, Options{})
		text, binary := r.dial(), r.dial()
		for i, size := range []int{0, 257, cache.MaxInline, cache.MaxInline + 1, readSize - 20, readSize - 19, readSize - 18, readSize, 65 << 10, 500_000, mebibyte} {
			a, b := pattern(i, size), pattern(i+50, size)
			text.send(setRequest("a", a) + fmt.Sprintf("ms b %d\r\n%s\r\n", size, b) + "get a b none a\r\nmg b v\r\n")
			text.expect("STORED\r\nHD\r\n" + valueReply("a", a) + valueReply("b", b) + valueReply("a", a) + "END\r\n")
			text.expect(fmt.Sprintf("VA %d\r\n%s\r\n", size, b))
			binary.send(packet{opcode: 0x11, extras: "\x00\x00\x00\x00\x00\x00\x00\x00", key: "a", value: b}.request() + packet{key: "a"}.request())
			if p := binary.packet(); p.value != b {
				t.Errorf("a binary value of %d bytes came back as %.50q", size, p.value)
			}
		}
	})
}

// A Unix socket buffers little, so a server that answered before it had read the
// whole line would deadlock with this client.
func TestRetrievalOfTenThousandKeys(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	c := dial(t, r.listen("unix", r.Serve))
	for _, width := range []int{8, cache.MaxKeyLen} {
		var sets, keys, want strings.Builder
		for i := range 10_000 {
			key, value := fmt.Sprintf("%0*d", width, i), pattern(i, 100)
			keys.WriteString(" " + key)
			if i%10 != 0 {
				fmt.Fprintf(&sets, "set %s 0 0 100 noreply\r\n%s\r\n", key, value)
				want.WriteString(valueReply(key, value))
			}
		}
		c.send(sets.String())
		c.exchange("get"+keys.String()+"\r\nmn\r\n", want.String()+"END\r\nMN\r\n")
		c.exchange("gat 100"+keys.String()+" \n", want.String()+"END\r\n")
		c.exchange("gat never"+keys.String()+"\r\n", protocol.BadExptime+"\r\n")
	}
	c.exchange("get "+strings.Repeat("k", 3*readSize)+"\r\nmn\r\n", protocol.BadFormat+"\r\nMN\r\n")
}

func TestEndlessLines(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	for _, start := range []string{"", "set ", "get ", "multi\r\nget "} {
		c := r.dial()
		go func() { _, _ = io.WriteString(c, start+strings.Repeat("key ", text.MaxRetrievalLine/4+1)) }()
		c.expect("CLIENT_ERROR line too long\r\n")
		c.expectClose()
	}
	r.dial().exchange("mn\r\n", "MN\r\n")
}

func TestAnnouncedGigabytesAreNotBuffered(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	c := r.dial()
	c.exchange("set k 0 0 2000000000\r\n"+pattern(0, 3*mebibyte), protocol.TooLarge+"\r\n")
	if s := r.Stats(); s.BufferBytes != 0 {
		t.Errorf("%d bytes are held for it", s.BufferBytes)
	}
	r.dial().exchange("get k\r\n", "END\r\n")
	c.Close()
}

// The end of input can arrive together with the last bytes, and must not be missed.
func TestCloseRightAfterSending(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	for i := range 300 {
		c := r.dial()
		c.exchange("mn\r\n", "MN\r\n")
		tcp := c.Conn.(*net.TCPConn)
		switch i % 3 {
		case 0:
			c.send("mn\r\n")
			_ = tcp.CloseWrite()
			c.expect("MN\r\n")
			c.expectClose()
		case 1:
			c.send("incr n 1 noreply\r\n")
		default:
			_ = tcp.SetLinger(0) // closes with a reset
			c.send("incr n 1 noreply\r\n")
		}
		c.Close()
	}
	eventually(t, "every connection is gone", func() bool { return r.Stats().Conns == 0 })
}

func TestTransactionLimits(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	c := r.dial()
	increments := strings.Repeat("ma n q\r\n", cache.MaxTxOps)
	c.exchange("ms n 1\r\n0\r\nmulti\r\n"+increments+"exec\r\n", "HD\r\nCOMMITTED 1024\r\n")
	c.exchange("multi\r\n"+increments+"ma n\r\nexec\r\n", "CLIENT_ERROR transaction too large: more than 1024 commands\r\n")

	big := pattern(0, mebibyte)
	store := fmt.Sprintf("ms big %d\r\n%s\r\n", len(big), big)
	c.exchange("multi\r\n"+store+"exec\r\n", "COMMITTED 1\r\nHD\r\n")
	c.exchange("mn\r\nmulti\r\nmg big v\r\nmg n v\r\nexec\r\n", "MN\r\nCOMMITTED 2\r\nVA 1048576\r\n"+big+"\r\nVA 4\r\n1024\r\n")

	tooMany := text.MaxQueued(r.cache.MaxTxBytes())/mebibyte + 1
	refusal := fmt.Sprintf("CLIENT_ERROR transaction too large: more than %d bytes\r\n", r.cache.MaxTxBytes())
	c.exchange("multi\r\nmd n\r\n"+strings.Repeat(store, tooMany)+"exec\r\n", refusal)
	c.exchange("multi\r\nmd n\r\n"+strings.Repeat("mg big v\r\n", tooMany)+"exec\r\n", refusal)

	dropped := r.dial()
	dropped.exchange("mn\r\nmulti\r\nmd n\r\n"+store, "MN\r\n")
	dropped.Close()
	eventually(t, "the dropped connection is gone", func() bool { return r.Stats().Conns == 1 })
	c.exchange("mg n v\r\n", "VA 4\r\n1024\r\n")
}

func TestFullCacheWithoutEviction(t *testing.T) {
	c := newRig(t, cache.Options{Memory: 2 << 20, NoEvict: true}, Options{}).dial()
	value := pattern(0, 100_000)
	for i, reply := 0, "STORED"; reply != protocol.NoMemory; i++ {
		c.send(setRequest(fmt.Sprint(i), value))
		if reply = c.line(); i > 21 {
			t.Fatalf("set %d into 2 MiB answered %q", i, reply)
		}
	}
	queue := "multi\r\nmd 0 I\r\n"
	for i := range 8 {
		queue += fmt.Sprintf("ms new%d %d\r\n%s\r\n", i, len(value), value)
	}
	c.exchange(queue+"exec\r\nmg 0\r\n", protocol.NoMemory+"\r\nHD\r\n")
}

package transport

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

// eachPoller runs test with every engine, and both ways of sleeping.
func eachPoller(t *testing.T, test func(t *testing.T, p *Poller, connect func() (*Socket, net.Conn))) {
	for kind, name := range [...]string{Portable: "portable", Uring: "uring", Poll: "poll"} {
		for _, block := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/block=", block), func(t *testing.T) {
				p, err := Open(Kind(kind), block)
				if err != nil && Kind(kind) == Uring {
					t.Skip(err)
				}
				check(t, err)
				t.Cleanup(p.Close)
				l, err := net.Listen("tcp", "127.0.0.1:0")
				check(t, err)
				defer l.Close()
				test(t, p, func() (*Socket, net.Conn) {
					client, err := net.Dial("tcp", l.Addr().String())
					check(t, err)
					check(t, client.SetDeadline(time.Now().Add(time.Minute)))
					accepted, err := l.Accept()
					check(t, err)
					s, err := Adopt(accepted)
					check(t, err)
					p.Add(s)
					t.Cleanup(func() {
						if client.Close(); !s.closed {
							p.Remove(s)
						}
					})
					return s, client
				})
			})
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func next(t *testing.T, p *Poller) []Event {
	t.Helper()
	for start := time.Now(); time.Since(start) < 30*time.Second; {
		if events := p.Wait(30 * time.Second); len(events) > 0 {
			return events
		}
	}
	t.Fatal("no event came")
	return nil
}

func bytesOf(t *testing.T, e Event) []byte {
	if len(e.Data) > 0 {
		return bytes.Clone(e.Data)
	}
	buf := make([]byte, 100)
	n, err := e.Socket.Read(buf)
	check(t, err)
	return buf[:n]
}

// There are more sockets than a ring has buffers at first, or completes in one call.
func TestEchoToMany(t *testing.T) {
	eachPoller(t, func(t *testing.T, p *Poller, connect func() (*Socket, net.Conn)) {
		clients := make(map[*Socket]net.Conn)
		for range 100 {
			s, client := connect()
			clients[s] = client
		}
		for round := range 8 {
			for s := range clients {
				p.Want(s, Input)
			}
			p.Pause(time.Duration(round) * 20 * time.Microsecond)
			for s, client := range clients {
				fmt.Fprintf(client, "%d:%03d", round, s.Slot())
			}
			var writes []Write
			for len(writes) < len(clients) {
				for _, e := range next(t, p) {
					writes = append(writes, Write{Socket: e.Socket, Data: bytesOf(t, e)})
				}
			}
			p.Send(writes)
			for _, w := range writes {
				got := make([]byte, 5)
				_, err := io.ReadFull(clients[w.Socket], got)
				if want := fmt.Sprintf("%d:%03d", round, w.Socket.Slot()); err != nil || w.Sent != 5 || string(got) != want {
					t.Fatalf("sent %d bytes, and got %q and %v, want %q", w.Sent, got, err, want)
				}
			}
		}
	})
}

func TestOnlyWhatIsWantedIsReported(t *testing.T) {
	eachPoller(t, func(t *testing.T, p *Poller, connect func() (*Socket, net.Conn)) {
		s, client := connect()
		p.Want(s, Readable)
		fmt.Fprint(client, "unread")
		next(t, p)
		if events := append(p.Wait(time.Millisecond), p.Wait(time.Millisecond)...); len(events) > 0 {
			t.Errorf("got %v unasked", events)
		}
		p.Want(s, Input)
		if got := bytesOf(t, next(t, p)[0]); string(got) != "unread" {
			t.Errorf("got %q", got)
		}
	})
}

func TestAFullSocketTakesPartAndSaysWhenItHasRoom(t *testing.T) {
	eachPoller(t, func(t *testing.T, p *Poller, connect func() (*Socket, net.Conn)) {
		full, client := connect()
		other, _ := connect()
		writes := []Write{{Socket: full, Data: make([]byte, 1<<20), Sent: 1 << 20}, {Socket: other, Data: []byte("x")}}
		for writes[0].Sent > 0 {
			if p.Send(writes); writes[0].Err != nil || writes[1].Sent != 1 {
				t.Fatalf("got %v, and %d bytes to the other", writes[0].Err, writes[1].Sent)
			}
		}
		p.Want(full, Writable)
		go func() { _, _ = io.Copy(io.Discard, client) }()
		if e := next(t, p)[0]; e.Socket != full || e.Ready != Writable {
			t.Errorf("got %+v", e)
		}
	})
}

func TestASlotsNextSocketGetsNothingOfTheLast(t *testing.T) {
	eachPoller(t, func(t *testing.T, p *Poller, connect func() (*Socket, net.Conn)) {
		old, oldClient := connect()
		p.Want(old, Input)
		p.Wait(0)
		fmt.Fprint(oldClient, "old")
		p.Remove(old)
		s, client := connect()
		p.Want(s, Input)
		fmt.Fprint(client, "new")
		if e := next(t, p)[0]; s.Slot() != old.Slot() || e.Socket != s || string(bytesOf(t, e)) != "new" {
			t.Errorf("got %+v in slot %d, after slot %d", e, s.Slot(), old.Slot())
		}
		if _, err := oldClient.Read(make([]byte, 1)); err == nil || os.IsTimeout(err) {
			t.Errorf("the removed socket is open: %v", err)
		}
	})
}

func TestSpinFindsInputOnceAndMissesNoOtherSocket(t *testing.T) {
	eachPoller(t, func(t *testing.T, p *Poller, connect func() (*Socket, net.Conn)) {
		spun, spunClient := connect()
		other, otherClient := connect()
		p.Want(spun, Input)
		p.Want(other, Input)
		for s, client := range map[*Socket]net.Conn{spun: spunClient, other: otherClient} {
			fmt.Fprint(client, "hello")
			var events []Event
			for len(events) == 0 {
				events = p.Spin(spun)
			}
			if len(events) != 1 || events[0].Socket != s || string(bytesOf(t, events[0])) != "hello" {
				t.Errorf("got %+v", events)
			}
		}
	})
}

func TestWakeEndsAWait(t *testing.T) {
	eachPoller(t, func(_ *testing.T, p *Poller, _ func() (*Socket, net.Conn)) {
		for range 3 {
			woke := make(chan struct{})
			time.AfterFunc(time.Millisecond, func() { p.Wake(); close(woke) })
			p.Wait(Forever)
			<-woke
		}
	})
}

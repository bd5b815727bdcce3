package server

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/holds"
)

// Many clients stall, for longer than any grace, but within the bounds. Others are
// served meanwhile, and the stalled ones lose nothing.
func TestStalledClients(t *testing.T) {
	t.Parallel()
	const stalled = 32
	r := newRig(t, cache.Options{Memory: 128 << 20}, Options{})
	unix := r.listen("unix", r.Serve)
	big := pattern(0, mebibyte)
	other := r.dial()
	other.exchange(setRequest("big", big), "STORED\r\n")

	var readers, writers []*client
	for i := range stalled {
		reader, writer := dial(t, unix), r.dial()
		reader.exchange("get big big\r\n", "V")
		writer.send(setRequest(fmt.Sprint("slow", i), big)[:i*1000+100])
		readers, writers = append(readers, reader), append(writers, writer)
	}
	greedy := r.dial()
	greedy.send(strings.Repeat("get big\r\n", 5000))
	eventually(t, "they all hold their values", func() bool { return r.Stats().BufferBytes >= (stalled+1)*mebibyte })
	time.Sleep(holds.Grace * 3 / 2)

	// What the readers are being sent is replaced, flushed and written over.
	for i := range 8 {
		value := pattern(i+1, mebibyte)
		other.exchange(setRequest("big", value)+"get big\r\nflush_all\r\n", "STORED\r\n"+valueReply("big", value)+"END\r\nOK\r\n")
	}
	greedy.Close()
	reply := valueReply("big", big)
	var wg sync.WaitGroup
	for i := range stalled {
		wg.Go(func() {
			key := fmt.Sprint("slow", i)
			readers[i].expect(reply[1:])
			readers[i].expect(reply)
			readers[i].exchange("mn\r\n", "END\r\nMN\r\n")
			writers[i].exchange(setRequest(key, big)[i*1000+100:], "STORED\r\n")
			writers[i].exchange("get "+key+"\r\n", valueReply(key, big))
		})
	}
	wg.Wait()
	if n := r.Stats().StallKicks; n != 0 {
		t.Errorf("%d clients were dropped", n)
	}
}

// Each kind of request that holds memory fills its bound, and then one more client needs room.
func TestTheLongestStalledGoesFirst(t *testing.T) {
	t.Parallel()
	value := pattern(0, mebibyte)
	for name, kind := range map[string]struct {
		request, reply string
		stalled        int
	}{
		"values":       {setRequest("k", value), "STORED", 8},
		"lines":        {"get" + strings.Repeat(" "+strings.Repeat("k", 249), 20_000) + "\r\n", "END", 2},
		"transactions": {"multi\r\n" + strings.Repeat("ms k 1000000 q\r\n"+value[:1e6]+"\r\n", 2) + "exec\r\n", "COMMITTED 2", 5},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, cache.Options{Memory: 16 << 20}, Options{})
			cut := len(kind.request) - 10
			stalled := r.dialMany(kind.stalled)
			for i, c := range stalled {
				c.send(kind.request[:cut])
				eventually(t, "it is all read", func() bool { return r.Stats().BytesRead == uint64((i+1)*cut) })
			}
			r.dial().exchange(kind.request, kind.reply+"\r\n")
			for i, c := range stalled {
				_, _ = io.WriteString(c, kind.request[cut:])
				if line, _ := c.in.ReadString('\n'); (line == kind.reply+"\r\n") != (i > 0) {
					t.Errorf("stalled client %d got %q; want only the first dropped", i, line)
				}
			}
			expectStats(t, r.dial().stats(""), "stall_kicks=1 buffer_spills=0")
		})
	}
}

func TestReadersThatStallPastTheBoundAreDropped(t *testing.T) {
	t.Parallel()
	r := newRig(t, cache.Options{Memory: 16 << 20}, Options{})
	unix, writer := r.listen("unix", r.Serve), r.dial()
	var readers []*client
	for i := range 9 {
		writer.exchange(setRequest("k", pattern(i, mebibyte)), "STORED\r\n")
		readers = append(readers, dial(t, unix))
		readers[i].exchange("get k\r\n", "V")
		eventually(t, "it holds its value", func() bool {
			s := r.Stats()
			return s.BufferBytes+s.StallKicks*mebibyte == uint64(i+1)*mebibyte
		})
	}
	eventually(t, "one is dropped", func() bool { return r.Stats().StallKicks == 1 })
	for i, c := range readers[1:] {
		c.expect(valueReply("k", pattern(i+1, mebibyte))[1:])
	}
}

// Its misses have earned the reader a wide window, and it then asks for the whole cache.
func TestOneRetrievalCannotHoldTheCache(t *testing.T) {
	r := newRig(t, cache.Options{Memory: 32 << 20}, Options{})
	reader, writer := dial(t, r.listen("unix", r.Serve)), r.dial()
	value, get := pattern(0, mebibyte), "get"
	for i := range 28 {
		writer.exchange(setRequest(fmt.Sprint(i), value), "STORED\r\n")
		get += fmt.Sprint(" ", i)
	}
	reader.exchange("get"+strings.Repeat(" none", 100)+"\r\n", "END\r\n")
	reader.exchange(get+"\r\n", "V")
	eventually(t, "it holds its values", func() bool { return r.Stats().BufferBytes > 0 })
	if held := r.Stats().BufferBytes; held > 9*mebibyte {
		t.Errorf("it holds %d bytes, want a quarter of the cache at most", held)
	}
	writer.exchange(setRequest("new", value), "STORED\r\n")
	for i := range 28 {
		reader.expect(valueReply(fmt.Sprint(i), value)[max(0, 1-i):])
	}
	reader.expect("END\r\n")
}

// The reader takes far less in a grace than would make the kernel report room.
func TestASlowReaderIsNotTakenForStalled(t *testing.T) {
	t.Parallel()
	r := newRig(t, cache.Options{Memory: 32 << 20, MaxValue: 12 << 20}, Options{clock: runningClock(t)})
	reader, writer := r.dial(), r.dial()
	value := pattern(0, 12*mebibyte)
	reader.exchange(setRequest("k", value)+"get k\r\n", "STORED\r\n")
	var wg sync.WaitGroup
	wg.Go(func() { writer.exchange(setRequest("other", value[:6*mebibyte]), "STORED\r\n") })
	reply := valueReply("k", value)
	for range 30 {
		reader.expect(reply[:48<<10])
		reply = reply[48<<10:]
		time.Sleep(holds.Grace / 12)
	}
	reader.expect(reply)
	wg.Wait()
}

// Together they want more than the bounds allow, so they take turns.
func TestBusyClientsPastTheBoundsAreAllServed(t *testing.T) {
	r := newRig(t, cache.Options{Memory: 32 << 20, MaxValue: 5 << 20}, Options{clock: runningClock(t)})
	line := "get" + strings.Repeat(" "+strings.Repeat("k", 249), 4000) + "\r\n"
	set := setRequest("k", pattern(0, 3*mebibyte))
	var wg sync.WaitGroup
	for i, c := range r.dialMany(40) {
		wg.Go(func() {
			for range 2 {
				if i%2 == 0 {
					c.exchange(line, "END\r\n")
				} else {
					c.exchange(set, "STORED\r\n")
				}
			}
		})
	}
	wg.Wait()
}

func TestAClientThatDoesNotReadIsNotRead(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	const gets = 20_000
	c, value := dial(t, r.listen("unix", r.Serve)), pattern(0, cache.MaxInline)
	c.exchange(setRequest("k", value), "STORED\r\n")
	go c.send(strings.Repeat("mg k v\r\n", gets))
	other := r.dial()
	eventually(t, "it waits for room", func() bool { return strings.Contains(fmt.Sprint(other.stats("conns")), "conn_mwrite") })
	if s := r.Stats(); s.Commands.Gets > 500 || s.BufferBytes > mebibyte {
		t.Errorf("%d gets have run, and %d bytes are held", s.Commands.Gets, s.BufferBytes)
	}
	for reply, i := fmt.Sprintf("VA %d\r\n%s\r\n", len(value), value), 0; i < gets; i++ {
		c.expect(reply)
	}
}

// These arrive in pieces, so they are received into their place.
func TestLargeStoresOfEveryKind(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	a, b := pattern(1, 50_000), pattern(2, 50_000)
	flushes := strings.Repeat("flush_all\r\n", 5000)[:50_000]
	script := [][2]string{
		{"replace k 0 0 50000\r\n" + flushes + "\r\n", "NOT_STORED\r\n"},
		{"ms aw== 50000 b k Oab F7\r\n" + a + "\r\n", "HD kaw== b Oab\r\n"},
		{"add k 0 0 50000 noreply\r\n" + flushes + "\r\n", ""},
		{"cas k 0 0 50000 0\r\n" + flushes + "\r\n", "EXISTS\r\n"},
		{"set k 0 0 50000\r\n" + flushes + "mn", "CLIENT_ERROR bad data chunk\r\n"},
		{"append k 0 0 50000\r\n" + b + "\r\nprepend k 0 0 50000\r\n" + b + "\r\n", "STORED\r\nSTORED\r\n"},
		{"mg k v f\r\n", "VA 150000 f7\r\n" + b + a + b + "\r\n"},
	}
	for _, size := range []int{1000, 4097, 50_010, 50_021, mebibyte} {
		c, input, want := r.scripted(), "md k q\r\nmn\r\n", "MN\r\n"
		if err := r.cache.Set("k", nil, 0); err != nil {
			t.Fatal(err)
		}
		for _, step := range script {
			input, want = input+step[0], want+step[1]
		}
		for ; input != ""; input = input[min(size, len(input)):] {
			c.feed([]byte(input[:min(size, len(input))]))
		}
		if got := c.output.String(); got != want {
			t.Errorf("in reads of %d: got %.200q, want %.200q", size, got, want)
		}
		c.close()
	}
}

func TestLargeValuesAndLongLinesNeedNoFolder(t *testing.T) {
	t.Setenv("TMPDIR", "/nonexistent")
	r := newRig(t, cache.Options{Memory: 256 << 20, MaxValue: 5 << 20}, Options{})
	line := "get" + strings.Repeat(" "+strings.Repeat("k", 99), 1000) + "\r\n"
	var wg sync.WaitGroup
	for i, c := range r.dialMany(40) {
		request, reply := line, "END\r\n"
		if i%2 == 0 {
			request, reply = setRequest(fmt.Sprint(i), strings.Repeat("v", 1e6)), "STORED\r\n"
		}
		wg.Go(func() {
			for range 3 {
				c.exchange(request, reply)
			}
		})
	}
	wg.Wait()
}

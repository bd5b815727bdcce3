package text

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/meta"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
)

// parsed is all that a parser made of some input, in a form that does not show where it paused.
type parsed struct {
	Ops     []cache.Op
	Replies []string
	Rest    string
}

// parseAll gives the parser readSize bytes at a time, and queues with this much room.
func parseAll(input []byte, readSize, room int) (all parsed) {
	var p Parser
	var pending []byte
	s := protocol.NewSession(&protocol.Settings{MaxValue: 1024, MaxTxBytes: 1 << 20})
	for starved := true; !s.Closing && (!starved || len(input) > 0); {
		if starved {
			n := min(readSize, len(input))
			pending, input = append(pending, input[:n]...), input[n:]
		}
		q := protocol.Queue{Room: room, Reads: room}
		pending = pending[p.Parse(&q, &s, pending):]
		starved, all.Ops = q.Takes(&s), append(all.Ops, q.Batch.Ops...)
		for _, r := range q.Requests {
			if !r.More {
				all.Replies = append(all.Replies, fmt.Sprint(r.Form, r.Text, r.Quiet, string(r.Flags)))
			}
		}
		if s.Task != nil {
			all.Replies, s.Task = append(all.Replies, "task"), nil
		}
	}
	if !s.Closing {
		all.Rest = string(pending)
	}
	return all
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		"get a b  c d \r\ngats 5 a b c\ngat 1\r\nget " + strings.Repeat("k", 251) + " b\r\n",
		"set a 1 2 3 noreply\r\nabc\r\ncas a 0 0 1 7\r\nxyz\r\nset a x 0 4\r\nquit\r\nstats\r\nmn",
		"ms YQ== 2 b T5\r\nhi\r\nmg a v k\r\nma n N0\r\nme a\r\nmulti\r\nms a 4\r\nexec\r\nexec\r\nquit\r\n",
	} {
		f.Add([]byte(seed), uint8(0), uint8(0))
		f.Add([]byte(seed), uint8(9), uint8(2))
	}
	f.Fuzz(func(t *testing.T, input []byte, readSize, room uint8) {
		got, want := parseAll(input, int(readSize)+1, int(room)+1), parseAll(input, len(input), len(input)+1)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("in pieces: %+v\nat once: %+v", got, want)
		}
	})
}

func FuzzUsualStoreLine(f *testing.F) {
	for _, seed := range []string{"k 1 2 3", "k 1 2 3 noreply", "k 1 4294967295 3", "k 1 2 3 ", "k 1 2", " 1 2 3"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		var quick, general store
		if quick.parseUsual(line) && (general.parse(line, false) != "" || !reflect.DeepEqual(quick, general)) {
			t.Errorf("read as %+v in one pass, and as %+v in full", quick, general)
		}
	})
}

func TestLongKeysAreFoundAnywhere(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		var line []byte
		longest := 0
		for range 1 + rng.IntN(5) {
			n := []int{0, 1, rng.IntN(250), 249, 250, 251}[rng.IntN(6)]
			line, longest = append(append(line, ' '), bytes.Repeat([]byte("k"), n)...), max(longest, n)
		}
		if got := hasLongKey(line[1:]); got != (longest > cache.MaxKeyLen) {
			t.Fatalf("got %v for %q", got, line)
		}
	}
}

// BenchmarkProtocol measures parsing, replying and counting, with no cache and no socket.
func BenchmarkProtocol(b *testing.B) {
	const keys = 100
	value := bytes.Repeat([]byte("v"), 32)
	for _, load := range []struct{ name, before, each, after string }{
		{"multiget", "get", " key:%012d", "\r\n"},
		{"gets", "", "get key:%012d\r\n", ""},
		{"sets", "", "set key:%012d 0 0 32\r\n" + string(value) + "\r\n", ""},
		{"mg", "", "mg key:%012d v f k\r\n", ""},
	} {
		input := []byte(load.before)
		for i := range keys {
			input = fmt.Appendf(input, load.each, i)
		}
		input = append(input, load.after...)
		b.Run(load.name, func(b *testing.B) {
			var (
				p     Parser
				q     protocol.Queue
				out   protocol.Output
				tally stats.Tally
			)
			s := protocol.NewSession(&protocol.Settings{MaxValue: 1 << 20})
			for b.Loop() {
				q.Room, q.Reads, out.Buf = keys, keys, out.Buf[:0]
				p.Parse(&q, &s, input)
				ops := q.Batch.Ops
				for i := range ops {
					ops[i].Result.Status, ops[i].Result.Value = cache.OK, value
				}
				for i := range q.Requests {
					r := &q.Requests[i]
					switch r.Form {
					case protocol.Get:
						ReplyValues(&out, r, ops[:r.Ops], true)
					case protocol.Meta:
						meta.Reply(&out, r, &ops[0])
					default:
						Reply(&out, r, &ops[0])
					}
					protocol.Count(&tally, r, ops[:r.Ops], true)
					ops = ops[r.Ops:]
				}
				q.Reset()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*keys), "ns/key")
		})
	}
}

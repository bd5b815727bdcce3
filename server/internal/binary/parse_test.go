package binary

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

func packet(opcode byte, extras int, key, value string) []byte {
	b := binary.BigEndian.AppendUint16([]byte{Magic, opcode}, uint16(len(key)))
	b = binary.BigEndian.AppendUint32(append(b, byte(extras), 0, 0, 0), uint32(extras+len(key)+len(value)))
	return append(append(b, make([]byte, 12+extras)...), key+value...)
}

// answerAll parses input, readSize bytes at a time, and answers as if every operation had succeeded.
func answerAll(input []byte, readSize, room int) []byte {
	var out protocol.Output
	var pending []byte
	s := protocol.NewSession(&protocol.Settings{MaxValue: 64})
	for starved := true; !s.Closing && (!starved || len(input) > 0); s.Task = nil {
		if starved {
			n := min(readSize, len(input))
			pending, input = append(pending, input[:n]...), input[n:]
		}
		q := protocol.Queue{Room: room, Reads: room}
		pending = pending[Parse(&q, &s, pending):]
		starved = q.Takes(&s)
		answerQueue(&out, &q)
	}
	return out.Buf
}

func answerQueue(out *protocol.Output, q *protocol.Queue) {
	ops := q.Batch.Ops
	for i := range q.Requests {
		switch r := &q.Requests[i]; r.Form {
		case protocol.Binary:
			ops[0].Result.Status, ops[0].Result.Value = cache.OK, ops[0].Key
			Reply(out, r, &ops[0])
		case protocol.BinaryStatus:
			ReplyStatus(out, r)
		}
		ops = ops[q.Requests[i].Ops:]
	}
}

func FuzzParse(f *testing.F) {
	seed := slices.Concat(packet(0x01, 8, "k", "value"), packet(0x0c, 0, "k", ""), packet(0x01, 8, "k", string(make([]byte, 65))),
		packet(0x55, 0, "k", "v"), packet(0x08, 0, "", ""), packet(0x05, 20, "n", ""), packet(0x07, 0, "", ""))
	f.Add(seed, uint8(0), uint8(0))
	f.Add(seed, uint8(30), uint8(2))
	f.Fuzz(func(t *testing.T, input []byte, readSize, room uint8) {
		got, want := answerAll(input, int(readSize)+1, int(room)+1), answerAll(input, len(input), len(input)+1)
		if !bytes.Equal(got, want) {
			t.Errorf("in pieces: %q\nat once: %q", got, want)
		}
	})
}

func BenchmarkGets(b *testing.B) {
	const keys = 100
	input := bytes.Repeat(packet(0x0d, 0, "key:000000000001", ""), keys)
	s := protocol.NewSession(&protocol.Settings{MaxValue: 1 << 20})
	var q protocol.Queue
	var out protocol.Output
	for b.Loop() {
		q.Room, q.Reads, out.Buf = keys, keys, out.Buf[:0]
		Parse(&q, &s, input)
		answerQueue(&out, &q)
		q.Reset()
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*keys), "ns/key")
}

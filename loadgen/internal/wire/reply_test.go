package wire

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func item(key string, size int) string {
	return fmt.Sprintf("VALUE %s 0 %d\r\n%s\r\n", key, size, workload.AppendValue(nil, []byte(key), size))
}

func readerOf(source io.Reader) *replyReader {
	return &replyReader{source: source, onRead: func(time.Time) {}}
}

// answer parses the replies to "get a ab c" and "set d".
func answer(source io.Reader) ([]Result, error) { return answerIn(Text, source) }

func answerIn(protocol Protocol, source io.Reader) ([]Result, error) {
	p := Pipeline{links: []*link{{batch: batch{protocol: protocol}}}}
	p.Get([]byte("a"))
	p.AlsoGet([]byte("ab"))
	p.AlsoGet([]byte("c"))
	p.Queue(Set, []byte("d"), 5, 0)
	return p.results, readerOf(source).readBatch(&p.links[0].batch, p.results)
}

const tail = "END\r\nSTORED\r\n"

var replyCases = []struct {
	name, stream string
	hits         int
	soft, fatal  string
}{
	{name: "misses", stream: tail},
	{name: "hits", stream: item("a", 1) + item("ab", 20) + item("c", 40) + tail, hits: 3},
	{name: "out of order", stream: item("c", 9) + item("ab", 9) + item("a", 9) + tail, hits: 3},
	{name: "another key's value", stream: strings.Replace(item("a", 9), " a ", " c ", 1) + tail, soft: "wrong value for key c"},
	{name: "wrong flags", stream: strings.Replace(item("a", 9), " 0 ", " 7 ", 1) + tail, soft: "flags 7"},
	{name: "emptied value", stream: item("a", 0) + tail, soft: "wrong value"},
	{name: "refused set", stream: "END\r\nSERVER_ERROR out of memory\r\n", soft: "out of memory"},
	{name: "unasked key", stream: item("z", 9) + tail, fatal: "did not ask"},
	{name: "key twice", stream: item("a", 9) + item("a", 9) + tail, hits: 1, fatal: "did not ask"},
	{name: "wrong length", stream: "VALUE a 0 1\r\nxyz\r\n" + tail, fatal: "does not end there"},
	{name: "absurd length", stream: "VALUE a 0 9999999999\r\n", fatal: "malformed"},
	{name: "wrong status", stream: "END\r\nNOT_STORED\r\n", fatal: "NOT_STORED"},
	{name: "bare newline", stream: "END\n", fatal: "CRLF"},
	{name: "cut short", stream: "VALUE a 0 1000000000\r\nx", fatal: "closed the connection"},
}

func says(err error, want string) bool {
	return (err == nil) == (want == "") && strings.Contains(fmt.Sprint(err), want)
}

func TestReplies(t *testing.T) {
	for _, c := range replyCases {
		results, err := answer(strings.NewReader(c.stream))
		soft := errors.Join(results[0].Err, results[1].Err)
		if results[0].Hits != c.hits || !says(soft, c.soft) || !says(err, c.fatal) {
			t.Errorf("%s: %d hits, request error %v, stream error %v", c.name, results[0].Hits, soft, err)
		}
	}
}

func FuzzReplies(f *testing.F) {
	for _, c := range replyCases {
		f.Add(c.stream)
	}
	f.Fuzz(func(t *testing.T, stream string) {
		whole, wholeErr := answer(strings.NewReader(stream))
		split, splitErr := answer(iotest.OneByteReader(strings.NewReader(stream)))
		if whole[0].Hits > 3 {
			t.Fatalf("%d hits for 3 keys", whole[0].Hits)
		}
		if len(stream) < maxLine && (whole[0].Hits != split[0].Hits || fmt.Sprint(wholeErr) != fmt.Sprint(splitErr)) {
			t.Fatalf("the outcome depends on packet boundaries: %v, %v", wholeErr, splitErr)
		}
	})
}

func FuzzStats(f *testing.F) {
	f.Add("STAT pid 1\r\nSTAT version 1.6 x\r\nEND\r\n")
	f.Add("ERROR\r\n")
	f.Fuzz(func(t *testing.T, stream string) {
		stats := map[string]string{}
		if readerOf(strings.NewReader(stream)).readStats(stats) == nil && !strings.Contains(stream, "END\r\n") {
			t.Fatal("accepted without END")
		}
		for name := range stats {
			if !strings.Contains(stream, "STAT "+name) {
				t.Fatalf("invented %q", name)
			}
		}
	})
}

func TestLargeValuesAreSentAndCheckedInPieces(t *testing.T) {
	key := []byte("large")
	for _, size := range []int{pieceSize + 1, 3*pieceSize + 8, 1_000_003} {
		var sent bytes.Buffer
		rest, err := writeValue(&sent, nil, key, size)
		value := append(sent.Bytes(), rest...)
		if err != nil || !bytes.Equal(value, workload.AppendValue(nil, key, size)) {
			t.Fatalf("%d bytes in pieces differ from the whole: %v", size, err)
		}
		for _, damaged := range []int{-1, 0, size / 2, size - 1} {
			reply := append(bytes.Clone(value), "\r\n"...)
			if damaged >= 0 {
				reply[damaged]++
			}
			r := replyReader{source: bytes.NewReader(reply), onRead: func(time.Time) {}}
			if matches, err := r.value(key, size); err != nil || matches != (damaged < 0) || len(r.buf) > pieceSize {
				t.Errorf("%d bytes, damaged at %d: matches %t, %v, with a buffer of %d", size, damaged, matches, err, len(r.buf))
			}
		}
	}
}

func binaryResponse(opcode, status byte, body string) string {
	header := appendHeader(nil, opcode, 0, 0, len(body))
	if header[0], header[7] = responseMagic, status; status == statusOK && opcode == 0 {
		header[4] = 4
	}
	return string(header) + body
}

var (
	valueOfA   = string(workload.AppendValue(nil, []byte("a"), 9))
	binaryHit  = binaryResponse(0, statusOK, "\x00\x00\x00\x00"+valueOfA)
	binaryMiss = binaryResponse(0, statusNotFound, "Not found")
	otherCases = []struct {
		protocol    Protocol
		stream      string
		hits        int
		soft, fatal string
	}{
		{Meta, "VA 9 f0\r\n" + valueOfA + "\r\nEN\r\nEN\r\nHD\r\n", 1, "", ""},
		{Meta, "EN\r\nVA 9 f0\r\n" + valueOfA + "\r\nEN\r\nHD\r\n", 0, "wrong value for key ab", ""},
		{Meta, "VA 9\r\n", 0, "", "malformed"},
		{Meta, "EN\r\nEN\r\nEN\r\nNS\r\n", 0, "", "NS"},
		{Binary, binaryHit + binaryMiss + binaryMiss + binaryResponse(1, statusOK, ""), 1, "", ""},
		{Binary, binaryMiss + binaryHit + binaryMiss + binaryResponse(1, statusOK, ""), 0, "wrong value for key ab", ""},
		{Binary, binaryMiss + binaryMiss + binaryMiss + binaryResponse(1, statusTooLarge, "Too large."), 0, "too large", ""},
		{Binary, binaryResponse(1, statusOK, ""), 0, "", "malformed"},
		{Binary, "ERROR\r\n", 0, "", "ERROR"},
	}
)

func TestMetaAndBinaryReplies(t *testing.T) {
	for _, c := range otherCases {
		results, err := answerIn(c.protocol, strings.NewReader(c.stream))
		soft := errors.Join(results[0].Err, results[1].Err)
		if results[0].Hits != c.hits || !says(soft, c.soft) || !says(err, c.fatal) {
			t.Errorf("%q: %d hits, request error %v, stream error %v", c.stream, results[0].Hits, soft, err)
		}
	}
}

func FuzzMetaAndBinaryReplies(f *testing.F) {
	for _, c := range otherCases {
		f.Add(c.stream)
	}
	f.Fuzz(func(t *testing.T, stream string) {
		for _, protocol := range []Protocol{Meta, Binary} {
			whole, wholeErr := answerIn(protocol, strings.NewReader(stream))
			split, splitErr := answerIn(protocol, iotest.OneByteReader(strings.NewReader(stream)))
			if len(stream) < maxLine && (whole[0].Hits != split[0].Hits || whole[0].Hits > 3 || (wholeErr == nil) != (splitErr == nil)) {
				t.Fatalf("the outcome depends on packet boundaries: %v, %v", wholeErr, splitErr)
			}
		}
	})
}

package server

import (
	"bytes"
	"encoding/binary"
	"maps"
	"regexp"
	"slices"
	"testing"

	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

// unstable matches input whose replies may differ between two runs: it shows
// statistics or CAS values, or compares CAS values.
var unstable = regexp.MustCompile(`stats|lru_crawler|watch|gets|gats|cas|me | c| C`)

// fuzzProtocol checks that no input panics or leaks a buffer, and that replies
// and what is stored do not depend on where the reads end.
func fuzzProtocol(f *testing.F, prefix, suffix string, seeds ...string) {
	for _, name := range seeds {
		for _, st := range transcripts(f)[name].steps {
			f.Add([]byte(st.send), uint8(len(st.send)))
		}
	}
	o := transcriptCache
	o.Clock = new(manualClock)
	r := newRig(f, o, Options{})
	run := func(input []byte, readSize int) (replies []byte, items map[string]string) {
		conn := r.scripted()
		for read := range slices.Chunk(input, readSize) {
			conn.feed(read)
		}
		conn.close()
		if r.cache.Stats().Items == 0 {
			return conn.output.Bytes(), nil
		}
		defer r.cache.Flush(0)
		items = make(map[string]string)
		for item := range r.cache.Items(true) {
			items[string(item.Key)] = string(item.Value)
		}
		return conn.output.Bytes(), items
	}
	f.Fuzz(func(t *testing.T, body []byte, readSize uint8) {
		input := []byte(prefix + string(body) + suffix)
		want, wantItems := run(input, len(input)+1)
		got, gotItems := run(input, int(readSize)+1)
		if lent := r.Stats().BufferBytes; lent != 0 {
			t.Errorf("%d buffer bytes are still lent", lent)
		}
		isBinary := len(input) > 0 && input[0] == magicRequest
		if isBinary {
			var gotStable, wantStable bool
			got, gotStable = withoutCAS(t, got)
			want, wantStable = withoutCAS(t, want)
			if !gotStable || !wantStable || comparesCAS(input) {
				return
			}
		} else if unstable.Match(input) {
			return
		}
		if !bytes.Equal(got, want) || !maps.Equal(gotItems, wantItems) {
			t.Errorf("in reads of %d: %q and %q\nin one read: %q and %q", int(readSize)+1, got, gotItems, want, wantItems)
		}
		// What never left its transaction is all or nothing.
		if prefix == "multi\r\n" && !bytes.Contains(body, []byte("exec")) && !bytes.Contains(body, []byte("discard")) &&
			!bytes.HasPrefix(got, []byte("COMMITTED")) && len(gotItems) > 0 {
			t.Errorf("answered %q but stored %q", got, gotItems)
		}
	})
}

// withoutCAS checks that responses are well framed, and blanks their CAS values.
// Statistics make them unstable.
func withoutCAS(t *testing.T, responses []byte) (_ []byte, stable bool) {
	stable = true
	for rest := responses; len(rest) > 0; {
		if len(rest) < headerSize || rest[0] != magicResponse || headerSize+int(binary.BigEndian.Uint32(rest[8:])) > len(rest) {
			t.Fatalf("badly framed response %q", rest)
		}
		stable = stable && rest[1] != 0x10
		clear(rest[16:headerSize])
		rest = rest[headerSize+binary.BigEndian.Uint32(rest[8:]):]
	}
	return responses, stable
}

func comparesCAS(requests []byte) bool {
	for len(requests) >= headerSize {
		if binary.BigEndian.Uint64(requests[16:]) != 0 {
			return true
		}
		requests = requests[min(len(requests), headerSize+int(binary.BigEndian.Uint32(requests[8:]))):]
	}
	return false
}

func FuzzText(f *testing.F) {
	fuzzProtocol(f, "", "", "storage.txt", "expiry.txt", "syntax.txt", "too-large.txt", "refused.txt", "internals.txt")
}

func FuzzMeta(f *testing.F) { fuzzProtocol(f, "ms k 1\r\n5\r\n", "\r\n", "meta.txt") }

func FuzzBinary(f *testing.F) { fuzzProtocol(f, packet{opcode: 0x0a}.request(), "", "binary.txt") }

func FuzzTransaction(f *testing.F) {
	fuzzProtocol(f, "multi\r\n", "exec\r\n", "multi.txt", "meta.txt")
}

// FuzzLogin checks that nothing reaches the cache while every login is refused.
func FuzzLogin(f *testing.F) {
	for _, tr := range transcripts(f) {
		for _, st := range tr.steps {
			f.Add([]byte(st.send))
		}
	}
	r := newRig(f, transcriptCache, Options{TextAuth: true, SASL: true, Authenticate: func(_, _ []byte) bool { return false }})
	f.Fuzz(func(t *testing.T, input []byte) {
		conn := r.scripted()
		defer conn.close()
		conn.feed(input)
		s := r.Stats().Commands
		s.Auths, s.AuthErrors = 0, 0
		if s != (Commands{}) || r.cache.Stats().Dispatch.CPUCommits != 0 {
			t.Errorf("a stranger ran commands: %+v", s)
		}
		if conn.output.Len() > 2*protocol.MaxLogin {
			t.Errorf("a stranger made the server write %d bytes", conn.output.Len())
		}
	})
}

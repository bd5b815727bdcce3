package server

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// bait is what a value would do if any line of it ran as a command: log in,
// leave a transaction, and empty the cache.
const bait = "\r\nset x 0 0 15\r\nann open sesame\r\ndiscard\r\nflush_all\r\n"

// word makes a fuzzer's string one token.
func word(s string) string {
	if s = strings.NewReplacer(" ", "_", "\n", "_").Replace(s); s == "" {
		return "_"
	}
	return s[:min(len(s), 300)]
}

// FuzzBodyIsNeverACommand announces a value with a line that is right in nothing
// but its length. Exactly that value must be consumed, with one reply at most.
func FuzzBodyIsNeverACommand(f *testing.F) {
	names := []string{"set", "add", "replace", "append", "prepend", "cas", "ms"}
	for i := range uint8(3 * len(names)) {
		for _, words := range [][4]string{
			{"k", "0", "0", ""}, {"k", "0", "0", "1 noreply"}, {strings.Repeat("k", 251), "0", "0", "noreply"},
			{"k", "-1", "0", ""}, {"k", "0", "1.5", "T1.5"}, {"k", "4294967296", "0", "x"}, {"k", "0", "0", "a b c d e HTTP/1.1"},
		} {
			f.Add(i, words[0], words[1], words[2], words[3], "", i)
			f.Add(i, words[0], words[1], words[2], words[3], strings.Repeat("v", 1024), i)
		}
	}
	open := newRig(f, transcriptCache, Options{})
	locked := newRig(f, transcriptCache, Options{TextAuth: true, Authenticate: rightLogin})
	f.Fuzz(func(t *testing.T, choice uint8, key, flags, ttl, rest, value string, readSize uint8) {
		name, place := names[int(choice)%len(names)], int(choice)/len(names)%3
		value, rest = value+bait, strings.ReplaceAll(rest[:min(len(rest), 100)], "\n", " ")
		input := fmt.Sprintf("%s %s %s %s %d %s\r\n%s\r\n", name, word(key), word(flags), word(ttl), len(value), rest, value)
		if name == "ms" {
			input = fmt.Sprintf("ms %s %d %s\r\n%s\r\n", word(key), len(value), rest, value)
		}
		r, last, most := open, "MN\r\n", 2
		switch place {
		case 1:
			input, most = "multi\r\n"+input+"exec\r\n", 3
		case 2:
			r, last = locked, "CLIENT_ERROR unauthenticated\r\n"
		}
		conn := r.scripted()
		defer conn.close()
		for read := range slices.Chunk([]byte(input+"mn\r\n"), int(readSize)+1) {
			conn.feed(read)
		}
		got, s := conn.output.String(), r.Stats().Commands
		if s.Flushes > 0 || s.Auths > s.AuthErrors || !strings.HasSuffix(got, last) || strings.Count(got, "\n") > most {
			t.Errorf("%q got %q", input, got)
		}
	})
}

func FuzzBinaryBodyIsNeverACommand(f *testing.F) {
	for _, opcode := range []byte{0x01, 0x12, 0x0e, 0x21, 0x55} {
		f.Add(opcode, uint8(8), uint16(1), uint16(0), uint8(9))
		f.Add(opcode, uint8(8), uint16(251), uint16(0), uint8(200))
		f.Add(opcode, uint8(0), uint16(1), uint16(50), uint8(0))
	}
	stores := []byte{0x01, 0x11, 0x02, 0x12, 0x03, 0x13, 0x0e, 0x19, 0x0f, 0x1a}
	r := newRig(f, transcriptCache, Options{})
	flush, noop := packet{opcode: 0x08}.request(), packet{opcode: 0x0a, opaque: 7}
	f.Fuzz(func(t *testing.T, opcode, extras uint8, key, flushes uint16, readSize uint8) {
		p := packet{opcode: opcode, extras: string(make([]byte, extras)), key: strings.Repeat("k", int(key%300)), value: strings.Repeat(flush, 1+int(flushes%100))}
		conn := r.scripted()
		defer conn.close()
		for read := range slices.Chunk([]byte(p.request()+noop.request()), int(readSize)+1) {
			conn.feed(read)
		}
		mayClose := !slices.Contains(stores, opcode)
		if got := conn.output.String(); r.Stats().Commands.Flushes > 0 || (!conn.closed || !mayClose) && !strings.HasSuffix(got, noop.response()) {
			t.Errorf("%+q got %q", p.request(), got)
		}
	})
}

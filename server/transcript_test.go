package server

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
)

// A transcript in testdata is made of these lines:
//
//	# comment
//	options NAME...   the server's options, from transcriptOptions
//	> text            sent with CRLF, or without if it ends in \c; Go escapes apply
//	< text            expected likewise
//	>b OPCODE EXTRAS KEY VALUE          a binary request: hex, hex, text, text; - is empty
//	>b OPCODE@CAS EXTRAS KEY VALUE      the same, with a CAS value
//	<b OPCODE STATUS EXTRAS KEY VALUE   a response; it carries any CAS value
//	closed            the server has hung up; a new connection follows
//	wait SECONDS      moves the cache's clock
//
// {3*x} stands for xxx. {name} in a reply matches a number, and is that number afterwards.
// Requests with no reply or blank line between them are sent together.
type transcript struct {
	options Options
	steps   []step
}

type step struct {
	line         int
	send, expect string
	closed       bool
	wait         time.Duration
}

// transcriptCache's small values keep "too large" short enough to split at every byte.
var transcriptCache = cache.Options{Memory: 2 << 20, MaxValue: 1024}

func rightLogin(user, password []byte) bool {
	return string(user) == "ann" && string(password) == "open sesame"
}

var transcriptOptions = map[string]func(*Options){
	"-F":       func(o *Options) { o.DisableFlush = true },
	"-X":       func(o *Options) { o.DisableDump = true },
	"-C":       func(o *Options) { o.DisableCAS = true },
	"-W":       func(o *Options) { o.DisableWatch = true },
	"-Y":       func(o *Options) { o.TextAuth, o.Authenticate = true, rightLogin },
	"-S":       func(o *Options) { o.SASL, o.Authenticate = true, rightLogin },
	"-Bascii":  func(o *Options) { o.Protocol = ASCII },
	"-Bbinary": func(o *Options) { o.Protocol = Binary },
}

var (
	repetition = regexp.MustCompile(`\{(\d+)\*([^}]+)\}`)
	variable   = regexp.MustCompile(`^\{[a-z]+\d*\}`)
)

// anyCAS takes the place of a binary response's CAS field.
const anyCAS = "<anyCAS>"

func expand(text string) string {
	text = repetition.ReplaceAllStringFunc(text, func(s string) string {
		m := repetition.FindStringSubmatch(s)
		return strings.Repeat(m[2], must(strconv.Atoi(m[1])))
	})
	text, bare := strings.CutSuffix(text, `\c`)
	text = must(strconv.Unquote(`"` + strings.ReplaceAll(text, `"`, `\"`) + `"`))
	if bare {
		return text
	}
	return text + "\r\n"
}

func expandPacket(text string, response bool) string {
	next := func() string {
		var field string
		if field, text, _ = strings.Cut(text, " "); field == "-" {
			return ""
		}
		return field
	}
	opcode, cas, _ := strings.Cut(next(), "@")
	p := packet{opcode: must(hex.DecodeString(opcode))[0], opaque: 0xfeedbeef, cas: must(strconv.ParseUint("0"+cas, 10, 64))}
	if response {
		p.status = uint16(must(hex.DecodeString(next()))[0])
	}
	p.extras, p.key = string(must(hex.DecodeString(next()))), expand(next()+`\c`)
	if text != "-" {
		p.value = expand(text + `\c`)
	}
	if response {
		return p.response()[:16] + anyCAS + p.response()[headerSize:]
	}
	return p.request()
}

func parseTranscript(text string) transcript {
	tr := transcript{steps: []step{{}}}
	for i, line := range strings.Split(text, "\n") {
		verb, rest, _ := strings.Cut(line, " ")
		last := &tr.steps[len(tr.steps)-1]
		if verb == "" || verb == "wait" || verb[0] == '>' && (last.expect != "" || last.closed) {
			tr.steps = append(tr.steps, step{line: i + 1})
			last = &tr.steps[len(tr.steps)-1]
		}
		switch verb {
		case "", "#":
		case "options":
			for name := range strings.FieldsSeq(rest) {
				transcriptOptions[name](&tr.options)
			}
		case ">":
			last.send += expand(rest)
		case "<":
			last.expect += expand(rest)
		case ">b":
			last.send += expandPacket(rest, false)
		case "<b":
			last.expect += expandPacket(rest, true)
		case "closed":
			last.closed = true
		case "wait":
			last.wait = must(time.ParseDuration(rest + "s"))
		default:
			panic(fmt.Sprintf("line %d: unknown verb %q", i+1, verb))
		}
	}
	return tr
}

// match compares a reply with what is expected, binding variables on first sight.
func match(got, want string, bound map[string]string) bool {
	for want != "" {
		name := ""
		if want[0] == '{' {
			name = variable.FindString(want)
		}
		switch {
		case name != "":
			rest := strings.TrimLeft(got, "0123456789")
			number := got[:len(got)-len(rest)]
			if old, ok := bound[name]; number == "" || ok && old != number {
				return false
			}
			bound[name] = number
			got, want = rest, want[len(name):]
		case strings.HasPrefix(want, anyCAS) && len(got) >= len(anyCAS):
			got, want = got[len(anyCAS):], want[len(anyCAS):]
		case got != "" && got[0] == want[0]:
			got, want = got[1:], want[1:]
		default:
			return false
		}
	}
	return got == ""
}

// replay runs the transcript, with each step's input cut into reads by split.
func (tr transcript) replay(s *Server, clock *manualClock, split func([]byte) [][]byte) error {
	s.cache.Flush(0)
	bound := make(map[string]string)
	conn := s.scripted()
	defer func() { conn.close() }()
	for _, st := range tr.steps {
		clock.elapsed.Add(int64(st.wait))
		for name, number := range bound {
			st.send = strings.ReplaceAll(st.send, name, number)
		}
		for _, read := range split([]byte(st.send)) {
			conn.feed(read)
		}
		if got := conn.output.String(); !match(got, st.expect, bound) || conn.closed != st.closed {
			return fmt.Errorf("line %d: sent %.300q\n got %.600q, closed %v\nwant %.600q, closed %v",
				st.line, st.send, got, conn.closed, st.expect, st.closed)
		}
		conn.output.Reset()
		if st.closed {
			conn.close()
			conn = s.scripted()
		}
	}
	return nil
}

func whole(p []byte) [][]byte { return [][]byte{p} }

func bytewise(p []byte) (reads [][]byte) {
	for i := range p {
		reads = append(reads, p[i:i+1])
	}
	return reads
}

func transcripts(t testing.TB) map[string]transcript {
	all := make(map[string]transcript)
	for _, path := range must(filepath.Glob("testdata/*.txt")) {
		all[filepath.Base(path)] = parseTranscript(string(must(os.ReadFile(path))))
	}
	if len(all) == 0 {
		t.Fatal("no transcripts in testdata")
	}
	return all
}

func TestTranscripts(t *testing.T) {
	for name, tr := range transcripts(t) {
		t.Run(name, func(t *testing.T) {
			eachMode(t, func(t *testing.T, o cache.Options) {
				clock := new(manualClock)
				o.Memory, o.MaxValue, o.Clock = transcriptCache.Memory, transcriptCache.MaxValue, clock
				if err := tr.replay(newRig(t, o, tr.options).Server, clock, whole); err != nil {
					t.Fatal(err)
				}
			})
		})
	}
}

func TestTranscriptsSplitAtEveryByte(t *testing.T) {
	stride := map[IO]int{IOPortable: slowdown, IOUring: 7 * slowdown}[testIO] // the parsers are the same
	for name, tr := range transcripts(t) {
		t.Run(name, func(t *testing.T) {
			o, clock := transcriptCache, new(manualClock)
			o.Clock = clock
			s := newRig(t, o, tr.options).Server
			if err := tr.replay(s, clock, bytewise); err != nil {
				t.Fatalf("a byte at a time: %v", err)
			}
			for at, longer := 1, true; longer; at += stride {
				longer = false
				if err := tr.replay(s, clock, func(p []byte) [][]byte {
					longer = longer || at+1 < len(p)
					return [][]byte{p[:min(at, len(p))], p[min(at, len(p)):]}
				}); err != nil {
					t.Fatalf("split at %d: %v", at, err)
				}
			}
		})
	}
}

func TestWrongTranscriptsFail(t *testing.T) {
	s := newRig(t, transcriptCache, Options{}).Server
	for _, text := range []string{
		"> get a\n< EN", "> get a", "> mn\n< MN\nclosed", "> quit", ">b 0a - - -\n<b 0a 01 - - -",
		"> ms a 0 c\n>\n> ms a 0 c\n>\n< HD c{x}\n< HD c{x}",
	} {
		if parseTranscript(text).replay(s, new(manualClock), whole) == nil {
			t.Errorf("%q passed", text)
		}
	}
}

package server

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

var pipelines = flag.Uint64("pipelines", 600/slowdown, "random pipelines to compare with memcached in each mode")

func startMemcached(t testing.TB, flags ...string) net.Addr {
	addr := &net.UnixAddr{Net: "unix", Name: socketPath(t)}
	args := append([]string{"-s", addr.Name, "-t", "1"}, flags...)
	if os.Getuid() == 0 {
		args = append(args, "-u", "root")
	}
	cmd := exec.Command(testenv.Program(t, "memcached"), args...)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	eventually(t, "memcached listens", func() bool {
		nc, err := net.Dial("unix", addr.Name)
		return err == nil && nc.Close() == nil
	})
	return addr
}

// subject is one server in a comparison. CAS values differ between servers, so
// replies name them by order of first appearance, and requests by how many
// versions of their key ago they were seen.
type subject struct {
	text, binary *client
	ordinals     map[uint64]int
	versions     map[string][]uint64
}

func newSubject(t testing.TB, addr net.Addr) *subject {
	return &subject{dial(t, addr), dial(t, addr), map[uint64]int{0: 0}, map[string][]uint64{}}
}

func (s *subject) ordinal(key string, cas uint64) int {
	if _, ok := s.ordinals[cas]; !ok {
		s.ordinals[cas] = len(s.ordinals)
	}
	if key != "" && cas != 0 && !slices.Contains(s.versions[key], cas) {
		s.versions[key] = append(s.versions[key], cas)
	}
	return s.ordinals[cas]
}

// block reads a data block, and drops any padding that decr left.
func (s *subject) block(size string) string {
	value := s.text.take(must(strconv.Atoi(size)))
	s.text.expect("\r\n")
	return strings.TrimRight(value, " ")
}

func (s *subject) runText(requests []string) (replies []string) {
	go s.text.send(strings.Join(requests, "") + "version\r\n")
	for line := s.text.line(); !strings.HasPrefix(line, "VERSION"); line = s.text.line() {
		fields := strings.Split(line, " ")
		switch fields[0] {
		case "VALUE":
			if len(fields) == 5 {
				fields[4] = fmt.Sprint("#", s.ordinal(fields[1], must(strconv.ParseUint(fields[4], 10, 64))))
			}
			fields[3] = s.block(fields[3])
		case "VA", "HD":
			for i, token := range fields {
				switch token[0] {
				case 'c':
					fields[i] = fmt.Sprint("c#", s.ordinal("", must(strconv.ParseUint(token[1:], 10, 64))))
				case 't': // the servers' seconds do not begin together
					if ttl := must(strconv.Atoi(token[1:])); ttl > 0 {
						fields[i] = fmt.Sprint("t~", (ttl+500)/1000)
					}
				}
			}
			if fields[0] == "VA" {
				fields[1] = s.block(fields[1])
			}
		}
		replies = append(replies, strings.Join(fields, " "))
	}
	return replies
}

func (s *subject) runBinary(requests []string) (replies []string) {
	go s.binary.send(strings.Join(requests, "") + packet{opcode: 0x0b}.request())
	for p := s.binary.packet(); p.opcode != 0x0b; p = s.binary.packet() {
		p.cas, p.value = uint64(s.ordinal(p.key, p.cas)), strings.TrimRight(p.value, " ")
		replies = append(replies, fmt.Sprintf("%+v", p))
	}
	return replies
}

// generator makes the same requests for every subject, given the same seed.
type generator struct {
	*rand.Rand
	subject *subject
}

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

// key returns a name and whether it is a counter. memcached changes a counter
// in place or by replacing it, depending on whether one of its threads happens to
// hold the item. The two differ in padding and in the meta protocol's marks, so
// counters are never extended, measured or marked. They also stay below 2^63,
// past which memcached's parser is misled by whatever follows them in its slab.
func (g generator) key() (string, bool) {
	n := g.IntN(16)
	if n < 5 {
		return fmt.Sprint("counter", n), true
	}
	return fmt.Sprint([]string{"k", "é\t\x01", strings.Repeat("long", 62)}[n%3], n), false
}

func (g generator) value(counter bool) string {
	switch n := g.IntN(200); {
	case counter && n < 180:
		return g.pick("0", "7", "99", "1000", "123456789012345678", "12 ")
	case counter: // never empty: memcached would refuse that before comparing a CAS value
		return g.pick("x", "1x", "18446744073709551616")
	case n == 199:
		return pattern(n, 30_000+g.IntN(100_000))
	case n > 190:
		return pattern(n, g.IntN(6000))
	default:
		return g.pick("", "x", "END\r\n", "\x00\xff", pattern(n, n))
	}
}

// mode picks a storage command. The last two choices, which extend a value, are not for counters.
func (g generator) mode(counter bool, choices ...string) string {
	if counter {
		choices = choices[:len(choices)-2]
	}
	return g.pick(choices...)
}

func (g generator) ttl() string { return g.pick("0", "0", "1000", "5000", "100000") }

func (g generator) cas(key string) uint64 {
	versions, ago := g.subject.versions[key], g.IntN(8)/5
	if g.IntN(10) == 0 || ago >= len(versions) {
		return 1 << 62
	}
	return versions[len(versions)-1-ago]
}

// flags joins a random third of the choices, in random order.
func (g generator) flags(choices ...string) string {
	var b strings.Builder
	for _, i := range g.Perm(len(choices)) {
		if g.IntN(3) == 0 && choices[i] != "" {
			b.WriteString(" " + choices[i])
		}
	}
	return b.String()
}

func (g generator) classic() string {
	key, counter := g.key()
	value, noreply := g.value(counter), g.pick("", "", "", " noreply")
	switch n := g.IntN(100); {
	case n < 25:
		line := g.pick("get", "gets", "gets", "gat "+g.ttl(), "gats "+g.ttl()) + " " + key
		for range g.IntN(4) {
			key, _ = g.key()
			line += g.pick(" ", "  ") + key
		}
		return line + g.pick("\r\n", " \r\n", "\n")
	case n < 55:
		ttl := g.pick(g.ttl(), g.ttl(), g.ttl(), g.ttl(), "-1", "2592001", "4294967295", "2147483648", "4294968296")
		return fmt.Sprintf("%s %s %d %s %d%s\r\n%s\r\n",
			g.mode(counter, "set", "set", "add", "replace", "append", "prepend"), key, g.Uint32()>>g.IntN(33), ttl, len(value), noreply, value)
	case n < 67:
		return fmt.Sprintf("cas %s 1 %s %d %d%s\r\n%s\r\n", key, g.ttl(), len(value), g.cas(key), noreply, value)
	case n < 75:
		return "delete " + key + g.pick("", "", " 0") + noreply + "\r\n"
	case n < 82:
		return "touch " + key + " " + g.pick(g.ttl(), g.ttl(), "-1", "4294967295", "x") + noreply + "\r\n"
	case n < 98 && counter:
		return g.pick("incr ", "decr ") + key + " " + g.pick("1", "5", "990", "4294967296", "-1") + noreply + "\r\n"
	case n == 99 && g.IntN(5) == 0:
		return "flush_all" + noreply + "\r\n"
	default:
		return g.pick("", "get", "bogus", "incr k", "set k 0 0", "set k 0 0 x", "verbosity 0", "gat x k", "delete", "mn") + "\r\n"
	}
}

func (g generator) meta() string {
	key, counter := g.key()
	value, compare := g.value(counter), fmt.Sprint("C", g.cas(key))
	marked := func(token string) string {
		if counter {
			return ""
		}
		return token
	}
	switch n := g.IntN(100); {
	case n < 40:
		// R and T in one command take effect in a fixed order here.
		return "mg " + key + g.flags("v", "c", "f", "k", "Oop", "q", marked("s"), "t", "u", "Lpath", marked("h"),
			marked(g.pick("", "N5000")), g.pick("T"+g.ttl(), marked("R3000"))) + "\r\n"
	case n < 65:
		return fmt.Sprintf("ms %s %d%s\r\n%s\r\n", key, len(value),
			g.flags("c", compare, "F9", marked("I"), "k", "O1", "q", "T"+g.ttl(), g.mode(counter, "ME", "MR", "MS", "MA", "MP")), value)
	case n < 77:
		return "md " + key + g.flags(compare, marked("I"), "Px", "k", "O2", "q", "T"+g.ttl()) + "\r\n"
	case n < 97 && counter:
		// memcached loses ma's T when it replaces the item, so a touch follows.
		return "ma " + key + g.flags(compare, "N1000", "J41", "D9", "T"+g.ttl(), g.pick("MI", "M+", "MD", "M-"), "q", "t", "c", "v", "k", "O3") +
			"\r\ntouch " + key + " " + g.ttl() + "\r\n"
	case n%2 == 0:
		return g.pick("mg YSBi b k v", "ms YSBi 1 b k\r\nx", "md YSBi b k", "mg YSB b") + "\r\n"
	default:
		return g.pick("mg", "mg k v v", "mg k Y", "mg k Tx", "md k Y", "ma k MX", "ms k", "ms k 1 MX\r\nx", "mn", "mz k") + "\r\n"
	}
}

func (g generator) binary() string {
	key, counter := g.key()
	p := packet{key: key, opaque: g.Uint32()}
	ttl := string(binary.BigEndian.AppendUint32(nil, uint32(must(strconv.Atoi(g.ttl())))))
	if cas := g.cas(key); g.IntN(4) == 0 {
		p.cas = cas
	}
	switch n := g.IntN(100); {
	case n < 25:
		p.opcode = g.pick("\x00", "\x09", "\x0c", "\x0d")[0]
	case n < 35:
		p.opcode, p.extras = g.pick("\x1c", "\x1d", "\x1e", "\x23", "\x24")[0], ttl
	case n < 60:
		p.opcode, p.extras, p.value = g.pick("\x01", "\x02", "\x03", "\x11", "\x12", "\x13")[0], "\x00\x01\x02\x03"+ttl, g.value(counter)
	case n < 70 && !counter:
		p.opcode, p.value = g.pick("\x0e", "\x0f", "\x19", "\x1a")[0], g.value(counter)
	case n < 78:
		p.opcode = g.pick("\x04", "\x14")[0]
	case n < 98 && counter:
		numbers := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, g.Uint64()>>(12+g.IntN(52))), 41)
		p.opcode, p.extras = g.pick("\x05", "\x06", "\x15", "\x16")[0], string(numbers)+g.pick(ttl, "\xff\xff\xff\xff")
	case n == 99 && g.IntN(5) == 0:
		p = packet{opcode: g.pick("\x08", "\x18")[0]}
	default:
		p = packet{opcode: g.pick("\x0a", "\x55")[0]}
	}
	return p.request()
}

// pipeline makes one random pipeline, and returns it with the subject's replies.
func (s *subject) pipeline(seed uint64) (requests, replies []string) {
	g := generator{rand.New(rand.NewPCG(seed, 0)), s}
	next := []func() string{g.classic, g.meta, g.binary}[seed%3]
	for range 1 + g.IntN(1<<g.IntN(9)) {
		requests = append(requests, next())
	}
	if seed%3 == 2 {
		return requests, s.runBinary(requests)
	}
	return requests, s.runText(requests)
}

// firstDifference runs pipelines on both subjects until their replies differ.
func firstDifference(ours, theirs *subject, n uint64) error {
	for seed := range n {
		requests, got := ours.pipeline(seed)
		_, want := theirs.pipeline(seed)
		if slices.Equal(got, want) {
			continue
		}
		got, want = append(got, "nothing"), append(want, "nothing")
		i := 0
		for got[i] == want[i] {
			i++
		}
		return fmt.Errorf("seed %d, reply %d: got %.300q, memcached %.300q\nrequests %.330q\nreplies before %.60q", seed, i, got[i], want[i], requests, got[max(0, i-5):i])
	}
	return nil
}

func TestSameRepliesAsMemcached(t *testing.T) {
	test := func(t *testing.T, o cache.Options) {
		r := newRig(t, o, Options{})
		ours, theirs := newSubject(t, r.addr), newSubject(t, startMemcached(t))
		if err := firstDifference(ours, theirs, *pipelines); err != nil {
			t.Fatal(err)
		}
		if o.Dispatch.Mode == dispatch.Affinity && r.cache.Stats().Dispatch.DeviceCommits == 0 {
			t.Error("the device committed nothing")
		}
	}
	eachMode(t, test)
	eachRealDevice(t, dispatch.Affinity, test)
}

func TestDifferenceFromMemcachedIsNoticed(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{DisableFlush: true})
	if firstDifference(newSubject(t, r.addr), newSubject(t, startMemcached(t)), 600) == nil {
		t.Error("a server that never flushes passed")
	}
}

func TestSameCountersAsMemcached(t *testing.T) {
	ours, theirs := newSubject(t, newRig(t, cache.Options{}, Options{}).addr), newSubject(t, startMemcached(t))
	for seed := range uint64(600) {
		ours.pipeline(seed)
		theirs.pipeline(seed)
	}
	got, want := ours.text.stats(""), theirs.text.stats("")
	for name := range strings.FieldsSeq(`cmd_get cmd_set cmd_flush cmd_touch get_hits get_misses delete_hits delete_misses
		incr_hits incr_misses decr_hits decr_misses cas_hits cas_misses cas_badval touch_hits touch_misses`) {
		if got[name] != want[name] || want[name] == "0" {
			t.Errorf("%s is %s, and memcached's %s; want them equal and above 0", name, got[name], want[name])
		}
	}
}

func TestMemccapable(t *testing.T) {
	program := testenv.Program(t, "memccapable")
	t.Parallel() // it mostly sleeps
	o := cache.Options{Dispatch: dispatch.Options{Device: emulator(), Mode: dispatch.Affinity}}
	port := newRig(t, o, Options{}).addr.(*net.TCPAddr).Port
	out, err := exec.Command(program, "-h", "127.0.0.1", "-p", strconv.Itoa(port), "-t", "60").CombinedOutput()
	if passed := strings.Count(string(out), "[pass]"); err != nil || passed != 54 {
		t.Errorf("%d of 54 passed (%v):\n%s", passed, err, out)
	}
}

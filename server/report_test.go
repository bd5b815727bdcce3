package server

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/stats"
)

func expectStats(t *testing.T, got map[string]string, want string) {
	t.Helper()
	for pair := range strings.FieldsSeq(want) {
		if name, value, _ := strings.Cut(pair, "="); got[name] != value {
			t.Errorf("%s is %q, want %q", name, got[name], value)
		}
	}
}

func TestStatsGroups(t *testing.T) {
	r := newRig(t, cache.Options{Memory: 8 << 20}, Options{
		Version: "9.9", Threads: 3, Settings: []Setting{{"evictions", "off"}, {"umask", "700"}},
	})
	c := r.dial()
	if items := c.stats("items"); len(items) > 0 {
		t.Errorf("an empty cache has %v", items)
	}
	c.exchange("stats reset\r\n", "RESET\r\n")
	const requests, replies = "set a 0 0 1\r\nx\r\nget a b\r\nmulti\r\nmg a\r\nexec\r\n", "STORED\r\nVALUE a 0 1\r\nx\r\nEND\r\nCOMMITTED 1\r\nHD\r\n"
	c.exchange(requests, replies)
	expectStats(t, c.stats(""), fmt.Sprintf(`version=1.6.18 hetmcached_version=9.9 threads=3 limit_maxbytes=8388608 accepting_conns=1
		curr_items=1 total_items=1 cmd_set=1 cmd_get=3 get_hits=2 get_misses=1 tx_committed=1 bytes_read=%d bytes_written=%d`,
		len(requests+"stats \r\n"), len("RESET\r\n"+replies)))
	_, port, _ := strings.Cut(r.addr.String(), ":")
	expectStats(t, c.stats("settings"), "maxbytes=8388608 item_size_max=1048576 evictions=off umask=700 inter=127.0.0.1 tcpport="+port+" io="+string(testIO))
	expectStats(t, c.stats("items"), "items:1:number=1 items:1:evicted=0")
	expectStats(t, c.stats("slabs"), "active_slabs=1 1:used_chunks=1 1:get_hits=2")
	expectStats(t, c.stats("conns"), fmt.Sprintf("1:state=conn_listening 2:state=conn_parse_cmd 2:addr=tcp:%v 2:listen_addr=tcp:%v", c.LocalAddr(), r.addr))

	c.exchange("stats reset\r\n", "RESET\r\n")
	expectStats(t, c.stats(""), "cmd_get=0 total_items=0 curr_items=1 curr_connections=1")
	s := r.Stats()
	if s.Commands.Gets != 3 {
		t.Errorf("stats reset changed Stats: %+v", s.Commands)
	}
	for class, want := range [NumClasses]uint64{ClassGet: 1, ClassStore: 1, ClassExec: 1} {
		var n uint64
		for _, count := range s.Latency[class].Counts {
			n += count
		}
		if n != want || (s.Latency[class].Sum > 0) != (want > 0) {
			t.Errorf("%v latency is %+v, want %d requests", Class(class), s.Latency[class], want)
		}
	}
}

// number gives each number or flag in v a value of its own, and returns how many there are.
func number(v reflect.Value, n int) int {
	switch v.Kind() {
	case reflect.Struct:
		for _, field := range v.Fields() {
			n = number(field, n)
		}
		return n
	case reflect.Array:
		for i := range v.Len() {
			n = number(v.Index(i), n)
		}
		return n
	case reflect.Bool:
		v.SetBool(true)
	default:
		v.Set(reflect.ValueOf(1000_000 * (n + 1)).Convert(v.Type()))
	}
	return n + 1
}

func TestStatsHetmListsEveryField(t *testing.T) {
	var s cache.Stats
	fields := number(reflect.ValueOf(&s.Region).Elem(), number(reflect.ValueOf(&s.Dispatch).Elem(), 0))
	values := make(map[uint64]bool)
	for _, statistic := range hetmStatistics(s) {
		values[statistic.value] = true
	}
	if len(values) != fields || values[0] {
		t.Errorf("%d distinct values for %d fields", len(values), fields)
	}

	c := newRig(t, cache.Options{}, Options{}).dial()
	c.exchange("get a b c\r\n", "END\r\n")
	expectStats(t, c.stats("hetm"), "cpu_commits=3 device_commits=0 rounds=0 rounds_aborted=0 cpu_steals=0 device_steals=0")
}

func TestEveryCommandCounterIsReported(t *testing.T) {
	var counts stats.Counts
	number(reflect.ValueOf(&counts).Elem(), 0)
	seen := map[uint64]bool{0: true}
	for field, value := range reflect.ValueOf(commands(&counts)).Fields() {
		if seen[value.Uint()] {
			t.Errorf("%s has no counter of its own", field.Name)
		}
		seen[value.Uint()] = true
	}
}

func TestStatsHotkeys(t *testing.T) {
	c := newRig(t, cache.Options{}, Options{}).dial()
	for i := range 200 {
		line := "get"
		for j := range 40 {
			line += fmt.Sprintf(" hot/key cold%d-%d", i, j)
		}
		c.exchange(line+"\r\n", "END\r\n")
	}
	c.send("stats hotkeys\r\n")
	first := strings.Fields(c.line())
	if uses := must(strconv.Atoi(first[2])); first[1] != "hot%2Fkey" || uses < 4000 || uses > 12000 {
		t.Errorf("the hottest is %v, want hot/key with about 8000", first)
	}
}

func TestMetadumpDoesNotStallTraffic(t *testing.T) {
	const items = 30_000
	r := newRig(t, cache.Options{}, Options{})
	for i := range items {
		if err := r.cache.Set(fmt.Sprint("item", i), nil, 0); err != nil {
			t.Fatal(err)
		}
	}
	dumper, other := dial(t, r.listen("unix", r.Serve)), r.dial()
	dumper.send("lru_crawler metadump all\r\n")
	eventually(t, "the dump waits for its reader", func() bool {
		return strings.Contains(fmt.Sprint(other.stats("conns")), "conn_mwrite")
	})
	for i := range 100 {
		other.exchange(fmt.Sprintf("touch item%d 0\r\n", i), "TOUCHED\r\n")
	}
	keys := make(map[string]bool)
	for line := dumper.line(); line != "END"; line = dumper.line() {
		keys[strings.Fields(line)[0]] = true
	}
	if len(keys) != items {
		t.Errorf("dumped %d keys, want %d", len(keys), items)
	}
}

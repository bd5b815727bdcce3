package server

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/watch"
)

var (
	watchStamp      = regexp.MustCompile(`^ts=\d+\.\d+ gid=\d+ `)
	watchConnection = regexp.MustCompile(` cfd=\d+`)
)

func watching(c *client, topics string) *client {
	c.exchange("watch "+topics+"\r\n", "OK\r\n")
	return c
}

// event is a watcher's next line, without what differs from run to run.
func (c *client) event() string {
	c.t.Helper()
	line := c.line()
	if !watchStamp.MatchString(line) {
		c.failf("%q has no time and number", line)
	}
	return watchConnection.ReplaceAllString(watchStamp.ReplaceAllString(line, ""), " cfd=N")
}

func (c *client) expectEvents(want ...string) {
	c.t.Helper()
	for _, line := range want {
		if got := c.event(); got != line {
			c.failf("got %q, want %q", got, line)
		}
	}
}

// converse sends requests one at a time, so that their order is fixed, and skips the replies.
func (c *client) converse(requests ...string) {
	for _, request := range requests {
		for c.send(request + "\r\nmn\r\n"); c.line() != "MN"; {
		}
	}
}

func TestWatchShowsWhatMemcachedShows(t *testing.T) {
	large := strings.Repeat("x", 50_000)
	writes := []string{
		"set a:b 5 0 2\r\nhi", "add a:b 0 0 1\r\nx", "append a:b 0 0 100\r\n" + large[:100], "prepend none 0 0 1\r\nx", "replace none 0 0 1\r\nx",
		"cas a:b 0 0 1 999999\r\nx", "cas none 0 0 1 1\r\nx", "ms large 50000\r\n" + large,
	}
	reads := []string{"get a:b", "gets none", "mg large", "get large", "touch a:b 0", "gat 0 none", "mg new N0"}
	events := func(dial func() *client) (lines []string) {
		for _, phase := range []struct {
			topic    string
			requests []string
		}{{"mutations", writes}, {"", reads}} {
			watcher := watching(dial(), phase.topic)
			dial().converse(phase.requests...)
			for range phase.requests {
				lines = append(lines, watcher.event())
			}
		}
		return lines
	}
	addr := startMemcached(t)
	want := events(func() *client { return dial(t, addr) })
	eachMode(t, func(t *testing.T, o cache.Options) {
		if got := events(newRig(t, o, Options{}).dial); !slices.Equal(got, want) {
			t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	})
}

func TestWatchDeletionsCountersAndTransactions(t *testing.T) {
	r := newRig(t, cache.Options{Clock: new(manualClock)}, Options{})
	c := r.dial()
	c.converse("set a 0 0 4\r\nabcd", "set b 0 0 1\r\n9", "set c 0 0 0\r\n")
	watcher := watching(r.dial(), "deletions mutations")
	c.converse("get a", "delete none", "delete a", "incr b 1", "md c I", "multi\r\nmd b\r\nmd none\r\nexec", "multi\r\nmd b\r\nms d 1 T9\r\nx\r\nexec")
	watcher.expectEvents(
		"type=deleted key=a cmd=delete clsid=1 size=4",
		"type=item_store key=b status=stored cmd=incr ttl=0 clsid=1 cfd=N size=2",
		"type=deleted key=b cmd=md clsid=1 size=2",
		"type=item_store key=d status=stored cmd=set ttl=9 clsid=1 cfd=N size=1",
	)
}

func TestWatchEvictions(t *testing.T) {
	r := newRig(t, cache.Options{Memory: 2 << 20}, Options{})
	watcher, c := watching(r.dial(), "evictions"), r.dial()
	for i := range 3000 {
		c.exchange(setRequest(fmt.Sprint("k", i), pattern(i, 1000)), "STORED\r\n")
	}
	evictions := r.cache.Stats().Evictions
	if evictions < 500 {
		t.Fatalf("only %d evictions", evictions)
	}
	line := regexp.MustCompile(`^type=eviction key=(k\d+) fetch=no ttl=-1 la=\d+ clsid=12 size=1000$`)
	for range evictions {
		got := watcher.event()
		key := line.FindStringSubmatch(got)
		if key == nil {
			t.Fatal(got)
		}
		c.exchange("mg "+key[1]+"\r\n", "EN\r\n")
	}
}

func TestWatchConnections(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{IdleTimeout: time.Second, clock: runningClock(t)})
	watcher := watching(r.dial(), "connevents")
	// The watcher is silent for longer than the time-out too, and stays.
	for _, reason := range []string{"normal", "idle_timeout"} {
		c := r.dial()
		_, port, _ := strings.Cut(c.LocalAddr().String(), ":")
		if reason == "normal" {
			c.Close()
		}
		watcher.expectEvents(
			"type=conn_new rip=127.0.0.1 rport="+port+" transport=tcp cfd=N",
			"type=conn_close rip=127.0.0.1 rport="+port+" transport=tcp reason="+reason+" cfd=N",
		)
	}
}

func TestStalledWatcherLosesLinesNotService(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	watcher, c := watching(dial(t, r.listen("unix", r.Serve)), "fetchers"), r.dial()
	const rounds, keys = 400, 100
	for range rounds {
		c.exchange("get"+strings.Repeat(" absent", keys)+"\r\n", "END\r\n")
	}
	expectStats(t, c.stats(""), fmt.Sprint("log_watchers=1 log_worker_written=", rounds*keys))
	seen, skipped := 0, 0
	for seen+skipped < rounds*keys {
		var n int
		if _, err := fmt.Sscanf(watcher.line(), "skipped=%d", &n); err != nil {
			seen++
		}
		skipped += n
	}
	if skipped == 0 {
		t.Errorf("all %d lines were kept", seen)
	}
	expectStats(t, c.stats(""), fmt.Sprintf("log_watcher_sent=%d log_watcher_skipped=%d", seen, skipped))
}

func TestWatchersAreBoundedAndLeave(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	var watchers []*client
	for range watch.MaxWatchers {
		watchers = append(watchers, watching(r.dial(), "mutations"))
	}
	c := r.dial()
	c.exchange("watch\r\nmn\r\n", "WATCHER_TOO_MANY log watcher limit reached\r\nMN\r\n")
	for _, watcher := range watchers {
		watcher.send("set ignored 0 0 1\r\nx\r\n")
		watcher.Close()
	}
	eventually(t, "nobody watches", func() bool { return !r.observer.Active() && r.Stats().Conns == 1 })
	c.exchange("mg ignored\r\n", "EN\r\n")

	watching(c, "")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if err := r.Shutdown(ctx); err != nil {
		t.Error(err)
	}
	c.expectClose()
}

func TestStatsDetailCountsWhatMemcachedCounts(t *testing.T) {
	dumps := func(text, binary *client) (got []string) {
		stat := func(group string) (response []packet) {
			binary.send(packet{opcode: 0x10, key: group}.request())
			for response = []packet{binary.packet()}; response[len(response)-1].key != ""; {
				response = append(response, binary.packet())
			}
			return response
		}
		dump := func() {
			text.send("stats detail dump\r\n")
			var lines []string
			for line := ""; line != "END"; lines = append(lines, line) {
				line = text.line()
			}
			response := stat("detail dump")
			got = append(got, fmt.Sprint(slices.Sorted(slices.Values(lines)), len(response), response[0].key,
				slices.Sorted(strings.Lines(response[0].value)), text.stats("settings")["detail_enabled"]))
		}
		traffic := func() {
			text.converse("set a:1 0 0 1\r\n1", "add a:1 0 0 1\r\n1", "get a:1 a:2 b:1:2 plain :x", "gat 0 a:1", "touch a:1 0", "incr a:1 1",
				"cas c:1 0 0 1 1\r\nx", "delete c:1", "mg m:1", "ms m:1 1\r\nx", "md m:1")
			for _, p := range []packet{{opcode: 0, key: "a:1"}, {opcode: 0, key: "d:1"}, {opcode: 1, key: "d:1", extras: "\x00\x00\x00\x00\x00\x00\x00\x00"},
				{opcode: 0x0e, key: "d:1", value: "x"}, {opcode: 0x1c, key: "d:1", extras: "\x00\x00\x00\x00"}, {opcode: 4, key: "d:1"}} {
				binary.send(p.request())
				binary.packet()
			}
			dump()
		}
		traffic()
		text.exchange("stats detail on\r\n", "OK\r\n")
		traffic()
		got = append(got, fmt.Sprint(stat("detail off"), stat("detail what")))
		traffic()
		stat("detail on")
		text.exchange("stats reset\r\n", "RESET\r\n")
		dump()
		traffic()
		return got
	}
	r, addr := newRig(t, cache.Options{}, Options{}), startMemcached(t)
	got, want := dumps(r.dial(), r.dial()), dumps(dial(t, addr), dial(t, addr))
	if !slices.Equal(got, want) || !strings.Contains(got[1], "PREFIX a get 4 hit 3 set 2 del 0") {
		t.Errorf("got\n%q\nwant\n%q", got, want)
	}
}

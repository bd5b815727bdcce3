package server

import (
	"fmt"
	"maps"
	"strconv"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/sizeclass"
)

func TestItemsFallInMemcachedsClasses(t *testing.T) {
	classes := func(c *client) map[string]string {
		for class := 1; class <= sizeclass.Last; class++ {
			// Sizes on both sides of the class's end, with and without flags.
			for i, flags := range []int{0, 0, 0, 1, 1, 1} {
				size := sizeclass.Chunk(class) - 66 - 4*flags + i%3
				c.exchange(fmt.Sprintf("set k%02d-%d. %d 0 %d\r\n%s\r\n", class, i, flags, size, strings.Repeat("x", size)), "STORED\r\n")
			}
		}
		stats := c.stats("items")
		maps.Copy(stats, c.stats("slabs"))
		maps.DeleteFunc(stats, func(name, _ string) bool {
			return !strings.HasSuffix(name, ":number") && !strings.HasSuffix(name, ":chunk_size") && name != "active_slabs"
		})
		return stats
	}
	// memcached counts a class one list at a time, and so miscounts an item that its maintainer is moving.
	theirs := startMemcached(t, "-o", "no_lru_maintainer")
	got, want := classes(newRig(t, cache.Options{}, Options{}).dial()), classes(dial(t, theirs))
	if !maps.Equal(got, want) || len(got) != 2*sizeclass.Last+1 {
		t.Errorf("got\n%v\nwant\n%v", got, want)
	}
}

func TestEventsAddUpOverTheClasses(t *testing.T) {
	r := newRig(t, cache.Options{Memory: 2 << 20}, Options{})
	c := r.dial()
	for i := range 3000 {
		c.exchange(fmt.Sprintf("set k%d 0 %d 1000\r\n%s\r\n", i, i%2*1000, pattern(i, 1000)), "STORED\r\n")
	}
	all, sums := c.stats(""), make(map[string]int)
	for name, value := range c.stats("items") {
		sums[name[strings.LastIndexByte(name, ':')+1:]] += must(strconv.Atoi(value))
	}
	for sum, total := range map[string]string{"number": "curr_items", "evicted": "evictions", "evicted_unfetched": "evictions"} {
		if strconv.Itoa(sums[sum]) != all[total] || sums[sum] == 0 {
			t.Errorf("%s adds up to %d, and %s is %s", sum, sums[sum], total, all[total])
		}
	}
	if timed := sums["evicted_nonzero"]; timed == 0 || timed >= sums["evicted"] {
		t.Errorf("%d of %d evicted items had an expiry", timed, sums["evicted"])
	}
	expectStats(t, c.stats("settings"), "oldest=0")
	c.exchange("flush_all 1000\r\n", "OK\r\n")
	if oldest := must(strconv.Atoi(c.stats("settings")["oldest"])); oldest < 998 || oldest > 1100 {
		t.Errorf("oldest is %d", oldest)
	}
}

func TestIgnoredCommandsRefuseWhatMemcachedRefuses(t *testing.T) {
	ours, theirs := newRig(t, cache.Options{}, Options{}).dial(), dial(t, startMemcached(t))
	for line := range strings.SplitSeq(strings.NewReplacer("\n", "", "\t", "").Replace(`
		lru;lru x y;lru tune;lru tune 1 2 3;lru tune 20 40 0.2 2;lru tune 20 40 0.2 2 9;lru tune a 40 0.2 2;lru tune 20 40 x 2;
		lru tune 50 40 0.2 2;lru tune 20 40 0 2;lru tune 20 40 1 -1;lru tune -1 40 1 1;lru mode;lru mode flat;lru mode segmented x;lru mode x;
		lru temp_ttl;lru temp_ttl x;lru temp_ttl -1;lru temp_ttl -1 noreply;lru mode x noreply;
		slabs;slabs x;slabs automove;slabs automove x;slabs automove 3;slabs automove 1;slabs automove 1 x;slabs automove 1 noreply;
		slabs automove -1;slabs automove ratio;slabs automove ratio x;slabs automove ratio 0.5;
		slabs reassign;slabs reassign 1;slabs reassign a b;slabs reassign 1 1;slabs reassign 1 2 3;
		lru_crawler;lru_crawler x;lru_crawler enable x;lru_crawler disable x;lru_crawler sleep;lru_crawler sleep x;lru_crawler sleep 1000001;
		lru_crawler sleep 100;lru_crawler sleep -1;lru_crawler sleep 1 2;lru_crawler tocrawl x;lru_crawler tocrawl 0;
		lru_crawler crawl;lru_crawler crawl x;lru_crawler crawl 0;lru_crawler crawl 64;lru_crawler crawl 1 2;
		stats detail;stats detail x;stats cachedump 64 0;stats cachedump 0 0;stats cachedump x y;watch x;watch fetchers x`), ";") {
		var replies [2]string
		for i, c := range []*client{ours, theirs} {
			c.send(line + "\r\nmn\r\n")
			for reply := c.line(); reply != "MN"; reply = c.line() {
				replies[i] += reply
			}
		}
		if replies[0] != replies[1] {
			t.Errorf("%s: got %q, want %q", line, replies[0], replies[1])
		}
	}
}

package server

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
)

func TestLargestTransactionNeedsNoFileWhenAlone(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{SpillDir: filepath.Join(t.TempDir(), "missing")})
	c := r.dial()
	for _, n := range []int{2, 3, 5, 16, 100, cache.MaxTxOps} {
		var sets, gets, values strings.Builder
		for i := range n {
			value := pattern(i, r.cache.MaxTxBytes()/n)
			fmt.Fprintf(&sets, "ms %0250d %d q\r\n%s\r\n", i, len(value), value)
			fmt.Fprintf(&gets, "mg %0250d v k\r\n", i)
			fmt.Fprintf(&values, "VA %d k%0250d\r\n%s\r\n", len(value), i, value)
		}
		committed := fmt.Sprintf("COMMITTED %d\r\n", n)
		c.exchange("multi\r\n"+sets.String()+"exec\r\n", committed)
		c.exchange("multi\r\n"+gets.String()+"exec\r\n", committed+values.String())
	}
}

// Small values are copied, so nothing but the reply's size sends it to the budget.
func TestLongTransactionReplyIsNotKeptOnTheHeap(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	key, value := strings.Repeat("k", cache.MaxKeyLen), pattern(0, alwaysCopied)
	c := r.scripted()
	defer c.close()
	c.feed([]byte(setRequest(key, value) + "multi\r\n" + strings.Repeat("mg "+key+" k v\r\n", cache.MaxTxOps) + "exec\r\n"))
	reply := fmt.Sprintf("VA %d k%s\r\n%s\r\n", len(value), key, value)
	if got := c.output.String(); got != "STORED\r\nCOMMITTED 1024\r\n"+strings.Repeat(reply, cache.MaxTxOps) {
		t.Errorf("got %d bytes: %.100q", len(got), got)
	}
	if kept := cap(r.workspaces.idle.get().out.buf); kept > 2*outputSize {
		t.Errorf("the workspace keeps %d bytes", kept)
	}
}

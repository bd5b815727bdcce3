package server

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
)

func TestLargestTransactions(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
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

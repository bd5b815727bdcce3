package e2e

import (
	"bufio"
	"strings"
	"testing"
	"time"
)

func TestMain(m *testing.M) { Main(m) }

func TestTrafficNoticesWrongReplies(t *testing.T) {
	now := time.Now()
	live, expired := stored{version: 7, size: 5}, stored{version: 7, size: 5, ttl: time.Second, acked: now.Add(-time.Minute)}
	const right = "VALUE 0:0 7 5\r\n<0.7>\r\nEND\r\n"
	for name, tc := range map[string]struct {
		held  stored
		reply string
		ok    bool
	}{
		"right":       {live, right, true},
		"evicted":     {live, "END\r\n", true},
		"old version": {live, "VALUE 0:0 6 5\r\n<0.6>\r\nEND\r\n", false},
		"torn":        {live, "VALUE 0:0 7 5\r\n<0.6>\r\nEND\r\n", false},
		"deleted":     {stored{}, right, false},
		"expired":     {expired, right, false},
	} {
		c := client{held: []stored{tc.held}}
		if err := c.check(bufio.NewReader(strings.NewReader(tc.reply)), request{verb: "get"}, now); (err == nil) != tc.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

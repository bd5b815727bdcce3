package replay

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/testserver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
)

func play(t *testing.T, text string, c Config) (Result, error) {
	t.Helper()
	reader, err := trace.NewReader(strings.NewReader(text), trace.Auto)
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	c.Servers = []string{testserver.Memcached(t), testserver.Memcached(t)}
	return Run(t.Context(), reader, c)
}

func TestPipeliningDoesNotChangeTheHits(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	operations := []string{"get", "get", "get", "delete", "delete", "set", "add", "incr"}
	var text strings.Builder
	var hits, fills int64
	present := map[int]bool{}
	for range 2000 {
		key, op := random.IntN(60), operations[random.IntN(len(operations))]
		// A TTL over 30 days would expire at once if it were sent as it stands.
		fmt.Fprintf(&text, "0,key%d,12,%d,1,%s,9000000\n", key, random.IntN(300), op)
		if op == "get" && present[key] {
			hits++
		} else if op == "get" {
			fills++
		}
		if op != "incr" {
			present[key] = op != "delete"
		}
	}
	for _, depth := range []int{1, 7, 500} {
		r, err := play(t, text.String(), Config{Depth: depth, ValueSize: 10})
		if err != nil || r.Errors > 0 || r.Rows != 2000 || r.Hits != hits || r.Fills != fills || r.Requests != 2000+fills {
			t.Errorf("depth %d: %+v, %v; want %d hits and %d fills", depth, r, err, hits, fills)
		}
	}
}

func TestLimitAndNoFill(t *testing.T) {
	r, err := play(t, "a\na\na\na\n", Config{Depth: 8, NoFill: true, Limit: 3})
	if err != nil || r.Gets != 3 || r.Hits != 0 || r.Writes != 0 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestRowsBeforeABadOneArePlayed(t *testing.T) {
	r, err := play(t, "a\na\nnot a key\na\n", Config{Depth: 8})
	if err == nil || !strings.HasPrefix(err.Error(), "line 3:") || r.Gets != 2 || r.Hits != 1 {
		t.Errorf("%+v, %v", r, err)
	}
}

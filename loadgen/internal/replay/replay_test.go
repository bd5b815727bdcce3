package replay

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/testserver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

func play(t *testing.T, text string, c Config) (Result, error) {
	t.Helper()
	reader, err := trace.NewReader(strings.NewReader(text), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	if c.Servers == nil {
		c.Servers = []string{testserver.Memcached(t), testserver.Memcached(t)}
	}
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
		fmt.Fprintf(&text, "0,key%d,12,%d,1,%s,9000000\n", key, 1+random.IntN(300), op)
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

func TestSizesAndLifetimesFollowTheTrace(t *testing.T) {
	c := Config{Depth: 8, Servers: []string{testserver.Memcached(t)}, KeyPrefix: "p:"}
	r, err := play(t, `key,op,size,ttl
counter,set,4,600
counter,add,9,0
counter,incr,1,0
log,set,5000,0
log,append,10,0
refilled,set,7,600
refilled,delete,0,0
refilled,get,8,0
absent,get,0,0
absent,incr,1,0
`+strings.Repeat("k", 250)+",get,1,0", c)
	if err != nil || r.Errors > 0 || r.Fills != 2 {
		t.Fatalf("%+v, %v", r, err)
	}
	conn, err := wire.DialRaw(t.Context(), c.Servers[0])
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for key, want := range map[string]string{"counter": `^HD s4 t(5\d\d|60[01])$`, "log": `^HD s5010 t-1$`, "refilled": `^HD s8 t(5\d\d|60[01])$`, "absent": `^EN`} {
		if got, err := conn.Ask([]byte("mg p:" + key + " s t\r\n")); err != nil || !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("%s: %q, %v; want %s", key, got, err, want)
		}
	}
}

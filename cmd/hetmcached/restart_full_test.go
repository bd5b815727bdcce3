package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/internal/snapshot"
	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
)

// contents maps each key to its CAS value, which tells one write from another.
func contents(c *e2e.Conn) map[string]string {
	held := make(map[string]string)
	for line := c.Ask("lru_crawler metadump all"); line != "END"; line = c.Ask("") {
		fields := strings.Fields(line)
		held[strings.TrimPrefix(fields[0], "key=")] = fields[3]
	}
	return held
}

func TestFullCacheLosesNothing(t *testing.T) {
	for _, tc := range []struct {
		flags       string
		least, most float64 // bytes in a value
	}{
		{"-m 8", 10, 10}, {"-m 8", 1000, 1000}, {"-m 16", 50, 1000}, {"-m 32", 10, 1 << 20}, {"-m 32", 100_000, 100_000},
		{"-m 8 --eviction lru --device none", 50, 1000}, {"-m 8 -M", 50, 1000},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			args := append(strings.Fields(tc.flags), "-e", filepath.Join(t.TempDir(), "snapshot"))
			s := e2e.Start(t, args...)
			c, random, value := e2e.Dial(t, s.Addr), rand.New(rand.NewPCG(1, 2)), make([]byte, int(tc.most))
			for key, extra := 0, 3; extra > 0; {
				var sets bytes.Buffer
				for ; sets.Len() < 1<<20; key++ {
					size := int(tc.least * math.Pow(tc.most/tc.least, random.Float64()))
					fmt.Fprintf(&sets, "set key%d 0 %d %d noreply\r\n%s\r\n", key, key%2*3600, size, value[:size])
				}
				for line := c.Ask(sets.String() + "mn"); line != "MN" && line != ""; line = c.Ask("") {
				}
				if stats := c.Stats(""); stats["evictions"] != "0" || stats["store_no_memory"] != "0" {
					extra--
				}
			}
			s.Stop(syscall.SIGTERM)
			// Cleaning goes on for a moment after the last write, so the file says what was held.
			saved := savedContents(t, args[len(args)-1])
			for restart := range 2 {
				s = e2e.Start(t, args...)
				if held := contents(e2e.Dial(t, s.Addr)); len(saved) < 50 || !maps.Equal(held, saved) {
					t.Fatalf("restart %d: %d items were saved, and %d are held", restart+1, len(saved), len(held))
				}
				s.Stop(syscall.SIGTERM)
			}
		})
	}
}

func savedContents(t *testing.T, file string) map[string]string {
	f, err := snapshot.Open(file)
	must(t, err)
	defer f.Close()
	saved := make(map[string]string)
	_, err = f.Load(1<<20, func(it *snapshot.Item) { saved[string(it.Key)] = fmt.Sprint("cas=", it.CAS) })
	must(t, err)
	return saved
}

// writeSnapshot saves keys from 0 up, each idle for what idle says.
func writeSnapshot(t testing.TB, file string, items, size int, idle func(key int) time.Duration) {
	os.Remove(file)
	f, err := snapshot.Open(file)
	if err != nil {
		t.Fatal(err)
	}
	value := make([]byte, size)
	_, err = f.Save(snapshot.Header{SavedAt: time.Now(), LastCAS: uint64(items)}, func(yield func(snapshot.Item) bool) {
		for i := 0; i < items && yield(snapshot.Item{Key: fmt.Appendf(nil, "%016d", i), Value: value, CAS: uint64(i + 1), Idle: idle(i)}); i++ {
		}
	})
	if err = errors.Join(err, f.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestSmallerCacheKeepsTheMostRecentlyUsed(t *testing.T) {
	const items = 20_000
	file, idleness := filepath.Join(t.TempDir(), "snapshot"), rand.New(rand.NewPCG(1, 2)).Perm(items)
	writeSnapshot(t, file, items, 1000, func(key int) time.Duration { return time.Duration(idleness[key]) * time.Second })
	held := contents(e2e.Dial(t, e2e.Start(t, "-e", file, "-m", "8").Addr))
	if len(held) < 7000 {
		t.Errorf("only %d items of 1,000 bytes are held in 8 MiB", len(held))
	}
	for key, idle := range idleness {
		if _, kept := held[fmt.Sprintf("%016d", key)]; kept != (idle < len(held)) {
			t.Fatalf("of %d items held, the one idle for %d s: kept %v", len(held), idle, kept)
		}
	}
}

// BenchmarkWarmStart times the whole start. HETM_BASELINE names another binary to time beside this one.
func BenchmarkWarmStart(b *testing.B) {
	const items = 3_000_000
	file := filepath.Join(b.TempDir(), "snapshot")
	start := func(binary string) float64 {
		writeSnapshot(b, file, items, 32, func(key int) time.Duration { return time.Duration(key%600) * time.Second })
		cmd := e2e.Command(b, "-m", "256", "-e", file)
		cmd.Path = binary
		began := time.Now()
		s := e2e.Serve(b, cmd)
		took := time.Since(began)
		var loaded struct{ Items int }
		if err := json.Unmarshal([]byte(s.Await("starting warm")), &loaded); err != nil || loaded.Items != items {
			b.Fatal(loaded, err)
		}
		s.Signal(syscall.SIGKILL)
		s.Wait()
		return float64(took) / items
	}
	var ours, theirs float64
	for b.Loop() {
		ours += start(e2e.Binary(b))
		if baseline := os.Getenv("HETM_BASELINE"); baseline != "" {
			theirs += start(baseline)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours/float64(b.N), "ns/item")
	if theirs > 0 {
		b.ReportMetric(theirs/float64(b.N), "baseline-ns/item")
	}
}

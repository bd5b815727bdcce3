package cache

import (
	"bytes"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
)

// onBothSides runs a test with a key at home on each side, under Affinity.
func onBothSides(t *testing.T, test func(t *testing.T, do func(Op) Result, clock *testClock)) {
	for side, name := range []string{"cpu", "device"} {
		t.Run(name, func(t *testing.T) {
			clock := new(testClock)
			c := open(t, Options{Memory: 4 << 20, Clock: clock, Dispatch: dispatch.Options{
				Device: emulator(t, devices.EmulatorOptions{}), Mode: dispatch.Affinity,
			}})
			k := []byte(hotKeys(c, "k")[side])
			test(t, func(op Op) Result { op.Key = k; return run(c, op)[0] }, clock)
			if s := c.Stats().Dispatch; (s.DeviceCommits > 0) != (name == "device") {
				t.Errorf("%+v", s)
			}
		})
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestExpiry(t *testing.T) {
	onBothSides(t, func(t *testing.T, do func(Op) Result, clock *testClock) {
		for ttl, want := range map[TTL]int32{0: -1, 10: 10, maxRelative: int32(maxRelative), TTL(clock.Wall().Unix() + 77): 77} {
			do(Op{Kind: Set, TTL: ttl})
			expect(t, "seconds left", do(Op{}).TTL, want)
		}
		for _, past := range []TTL{-1, maxRelative + 1, TTL(clock.Wall().Unix())} {
			do(Op{Kind: Set, TTL: past})
			expect(t, "an item born expired", do(Op{}).Status, NotFound)
		}

		do(Op{Kind: Set, TTL: 10})
		clock.jump.Store(int64(24 * time.Hour))
		clock.advance(9 * time.Second)
		expect(t, "after the wall clock jumps", do(Op{}).TTL, 1)
		r := do(Op{Modifiers: UpdateTTL, TTL: TTL(clock.Wall().Unix() + 5)})
		expect(t, "touch", [2]int32{r.OldTTL, r.TTL}, [2]int32{1, 5})
		clock.jump.Store(int64(-24 * time.Hour))
		clock.advance(5 * time.Second)
		expect(t, "after it jumps back", do(Op{}).Status, NotFound)
	})
}

func TestRecencyIsReported(t *testing.T) {
	onBothSides(t, func(t *testing.T, do func(Op) Result, clock *testClock) {
		read := func(m Modifier) [2]uint32 {
			r := do(Op{Modifiers: m})
			return [2]uint32{uint32(r.Marks / Fetched), r.Idle}
		}
		do(Op{Kind: Set})
		clock.advance(3 * time.Second)
		expect(t, "a peek", read(NoBump), [2]uint32{0, 3})
		expect(t, "the first read", read(0), [2]uint32{0, 3})
		clock.advance(2 * time.Second)
		expect(t, "the second", read(0), [2]uint32{1, 2})
		do(Op{Kind: Set})
		expect(t, "after a store", read(0), [2]uint32{0, 0})
	})
}

func TestOneClientWinsARecache(t *testing.T) {
	onBothSides(t, func(t *testing.T, do func(Op) Result, _ *testClock) {
		marks := func(op Op) Mark { op.Modifiers |= Claim; return do(op).Marks &^ Fetched }
		vivify := Op{Modifiers: Vivify, VivifyTTL: 30}
		expect(t, "vivify", marks(vivify), Created|Won)
		expect(t, "vivify again", marks(vivify), AlreadyWon)

		old := do(Op{Kind: Set, Value: []byte("v"), TTL: 30}).CAS
		expect(t, "recache too early", marks(Op{Modifiers: Recache, RecacheTTL: 30}), 0)
		expect(t, "recache", marks(Op{Modifiers: Recache, RecacheTTL: 31}), Won)
		do(Op{Kind: Delete, Modifiers: Invalidate})
		expect(t, "stale", marks(Op{}), Stale|Won)
		expect(t, "stale again", marks(Op{}), Stale|AlreadyWon)

		expect(t, "an old CAS", do(Op{Kind: Set, Modifiers: CompareCAS, CAS: old}).Status, Exists)
		do(Op{Kind: Set, Modifiers: CompareCAS | Invalidate | SetCAS, CAS: old, NewCAS: 1 << 60, Flags: 5, Value: []byte("w")})
		expect(t, "a stale store", marks(Op{Modifiers: CompareCAS, CAS: 1 << 60}), Stale|AlreadyWon|Unchanged)
		do(Op{Kind: Delete, Modifiers: DropValue})
		r := do(Op{})
		expect(t, "a dropped value", [3]int{int(r.Size), int(r.Flags), int(r.TTL)}, [3]int{0, 5, 30})
	})
}

func TestFlush(t *testing.T) {
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, clock *testClock) {
		fill(c, "k", 0, 1000, 10, 0)
		c.Flush(0)
		expect(t, "after a flush", held(c, "k", 0, 1000)+int(c.Stats().Bytes), 0)
		c.Flush(5)
		c.Flush(10)
		fill(c, "k", 0, 1000, 10, 0)
		clock.advance(9 * time.Second)
		expect(t, "before a delayed flush", held(c, "k", 0, 1000), 1000)
		clock.advance(time.Second)
		fill(c, "k", 0, 10, 10, 0)
		expect(t, "after it", held(c, "k", 0, 1000), 10)
	})
}

func TestAffinityGivesTheDeviceHalf(t *testing.T) {
	oneClient(t)
	c := open(t, Options{Memory: 32 << 20, Dispatch: dispatch.Options{Device: emulator(t, devices.EmulatorOptions{}), Mode: dispatch.Affinity}})
	const n = 150_000 // twice what fits
	fill(c, "k", 0, n, 400, 0)
	if s := c.Stats().Dispatch; s.CPUCommits+s.DeviceCommits != n || s.DeviceCommits < n*42/100 || s.DeviceCommits > n*52/100 {
		t.Errorf("%+v", s)
	}
}

func TestLargeValuesComeInBoundedRuns(t *testing.T) {
	everywhere(t, Options{}, func(t *testing.T, c *Cache, _ *testClock) {
		sizes := []int{10, 30_000, 30_000, 30_000, 1 << 20, 0, 70_000, 20_000}
		b := Batch{Grow: func(n int) []byte { return make([]byte, n) }}
		for i := range 100 {
			fill(c, "k", i, i+1, sizes[i%len(sizes)], 0)
			b.Add(Get, key("k", i))
		}
		for i := 0; b.Pending(); {
			total := 0
			for _, op := range c.Do(&b) {
				if !bytes.Equal(op.Result.Value, valueOf(op.Key, sizes[i%len(sizes)])) {
					t.Fatalf("value %d is wrong", i)
				}
				total += len(op.Result.Value)
				i++
			}
			if total > 1<<20+2*defaultBuffer {
				t.Errorf("a run of %d bytes", total)
			}
		}
	})
}

func TestItemsRestoreIntoAnotherCache(t *testing.T) {
	clock := new(testClock)
	from, to := open(t, Options{Clock: clock}), open(t, Options{Memory: 8 << 20, Clock: clock})
	fill(from, "k", 0, 3000, 100, 50)
	fill(from, "gone", 0, 10, 100, 1)
	run(from, Op{Kind: Set, Key: key("k", 1), Value: make([]byte, 1<<20), Flags: 9},
		Op{Kind: Delete, Key: key("k", 2), Modifiers: Invalidate}, Op{Key: key("k", 2), Modifiers: Claim})
	clock.advance(7 * time.Second)
	list := func(c *Cache) map[string]Item {
		items := map[string]Item{}
		for it := range c.Items(true) {
			it.Key, it.Value = bytes.Clone(it.Key), bytes.Clone(it.Value)
			items[string(it.Key)] = it
		}
		return items
	}
	want := list(from)
	for _, it := range want {
		expect(t, "restore", to.Restore(it), OK)
	}
	if it := want[string(key("k", 2))]; len(want) != 3000 || it.Marks != Stale|AlreadyWon|Fetched || it.Idle != 7*time.Second {
		t.Errorf("%d items, among them %+v", len(want), it)
	}
	if !reflect.DeepEqual(list(to), want) {
		t.Error("the copies differ")
	}
}

func TestBadInputIsRefused(t *testing.T) {
	everywhere(t, Options{MaxValue: 100}, func(t *testing.T, c *Cache, _ *testClock) {
		for i := range 20 {
			for _, k := range []string{"", strings.Repeat("k", 251+i)} {
				expect(t, "a bad key", run(c, Op{Kind: Set, Key: []byte(k)})[0].Status, BadKey)
			}
		}
		if c.Set("k", make([]byte, 100), 0) != nil || c.Set("k", make([]byte, 101), 0) == nil || !c.Delete("k") {
			t.Error("a value that is too large did not leave the old one")
		}
	})
	for _, o := range []Options{{Memory: 1 << 20}, {Memory: 2 << 20, MaxValue: 1<<20 + 1}, {Dispatch: dispatch.Options{Mode: "fast"}}} {
		if _, err := New(o); err == nil {
			t.Errorf("%+v was accepted", o)
		}
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	oneClient(t)
	everywhere(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache, _ *testClock) {
		var b Batch
		keys, value := make([][]byte, 200), make([]byte, 600)
		for i := range keys {
			keys[i] = key("k", i)
		}
		round := 0
		batch := func() {
			b.Reset()
			for i, k := range keys {
				b.Add([]Kind{Get, Set}[(i+round)%2], k).Value = value[:round%600]
			}
			for round++; b.Pending(); {
				c.Do(&b)
			}
		}
		for range 600 {
			batch()
		}
		expect(t, "allocations per batch", testing.AllocsPerRun(200, batch), 0)
	})
}

func FuzzParseNumber(f *testing.F) {
	for _, seed := range []string{"0", "18446744073709551615", "18446744073709551616", " +7 x", "-1", "", "1x"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		const space = " \t\n\v\f\r"
		digits := strings.TrimPrefix(strings.TrimLeft(string(b), space), "+")
		if end := strings.IndexAny(digits, space+"\x00"); end >= 0 {
			digits = digits[:end]
		}
		want, err := strconv.ParseUint(digits, 10, 64)
		if got, ok := parseNumber(b); ok != (err == nil) || ok && got != want {
			t.Errorf("%q: got %d, %v; want %d, %v", b, got, ok, want, err)
		}
	})
}

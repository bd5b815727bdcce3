package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// model is the cache as a map. It learns from results which items were evicted.
type model struct {
	items     map[string]modelItem
	now       int64
	maxValue  int
	mayEvict  bool
	mayRefuse bool
}

type modelItem struct {
	value  []byte
	flags  uint32
	cas    uint64
	expiry int64
}

func (m *model) apply(op *Op) error {
	k, r := string(op.Key), &op.Result
	it, found := m.items[k]
	absent := r.Status == NotFound || r.Status == NotStored && op.Kind != Add || r.Status == OK && op.Kind == Add
	if found && (it.expiry != 0 && it.expiry <= m.now || m.mayEvict && absent) {
		delete(m.items, k)
		found = false
	}
	expiry := int64(op.TTL)
	if op.TTL != 0 {
		expiry += m.now
	}
	want, next := OK, it
	switch op.Kind {
	case Get, Delete, Incr, Decr:
		if !found {
			want = NotFound
		}
	case Add:
		if found {
			want = NotStored
		}
	case Replace, Append, Prepend:
		if !found {
			want = NotStored
		}
	}
	if op.has(CompareCAS) && !found {
		want = NotFound
	} else if op.has(CompareCAS) && op.CAS != it.cas {
		want = Exists
	}
	if want == OK && r.Status != NoMemory {
		switch op.Kind {
		case Get:
			if !bytes.Equal(r.Value, it.value) || r.Flags != it.flags || r.CAS != it.cas {
				return fmt.Errorf("get %q: %d bytes, flags %d, CAS %d; want %d, %d, %d", k, len(r.Value), r.Flags, r.CAS, len(it.value), it.flags, it.cas)
			}
			if op.has(UpdateTTL) {
				next.expiry = expiry
			}
		case Set, Add, Replace:
			next = modelItem{value: op.Value, flags: op.Flags, expiry: expiry}
		case Append:
			next.value = append(bytes.Clone(it.value), op.Value...)
		case Prepend:
			next.value = append(bytes.Clone(op.Value), it.value...)
		case Incr, Decr:
			n, err := strconv.ParseUint(strings.SplitN(string(it.value), " ", 2)[0], 10, 64)
			if op.Kind == Incr {
				n += op.Delta
			} else {
				n -= min(n, op.Delta)
			}
			if next.value = fmt.Appendf(nil, "%-*d", len(it.value), n); err != nil {
				want = NotNumber
			} else if r.Number != n {
				return fmt.Errorf("count %q: %d, want %d", k, r.Number, n)
			}
		}
		if len(next.value) > m.maxValue {
			want = TooLarge
		}
	}
	switch {
	case r.Status == NoMemory && m.mayRefuse:
		if op.supersedes() {
			delete(m.items, k)
		}
	case r.Status != want:
		return fmt.Errorf("kind %d on %q: status %d, want %d", op.Kind, k, r.Status, want)
	case want != OK:
	case op.Kind == Delete:
		delete(m.items, k)
	case op.Kind != Get && r.CAS <= it.cas && found:
		return fmt.Errorf("CAS of %q went from %d to %d", k, it.cas, r.CAS)
	default:
		next.cas = r.CAS
		m.items[k] = next
	}
	return nil
}

func (m *model) randomOp(rng *rand.Rand, prefix string, keys int, ttls bool) Op {
	i := rng.IntN(1 + rng.IntN(keys))
	op := Op{Key: fmt.Appendf(nil, "%s%0*d", prefix, 1+i%3*i%240, i)}
	op.Kind = []Kind{Get, Get, Get, Set, Set, Set, Add, Replace, Append, Prepend, Delete, Incr, Decr}[rng.IntN(13)]
	op.Delta, op.Flags = rng.Uint64()>>rng.IntN(64), uint32(rng.IntN(3))<<30
	if ttls {
		op.TTL = []TTL{0, 0, 0, 0, -1, 2, 9}[rng.IntN(7)]
	}
	switch op.Kind {
	case Get:
		op.Modifiers = []Modifier{0, 0, 0, UpdateTTL}[rng.IntN(4)]
	case Set:
		if rng.IntN(4) == 0 {
			op.Modifiers, op.CAS = CompareCAS, m.items[string(op.Key)].cas
		}
		fallthrough
	case Add, Replace, Append, Prepend:
		size := []int{0, 8, 40, 40, 40, 600, 600, MaxInline, 9000}[rng.IntN(9)]
		if rng.IntN(150) == 0 {
			size = m.maxValue
		}
		op.Value = valueOf(fmt.Appendf(nil, "x%d", rng.Uint32()), size-rng.IntN(2)*rng.IntN(size+1))
		if rng.IntN(4) == 0 {
			op.Value = strconv.AppendUint(nil, op.Delta, 10)
		}
	}
	return op
}

// exercise runs random batches and compares every result with the model's.
func exercise(c *Cache, m *model, seed uint64, batches, keys int, clock *testClock) error {
	rng := rand.New(rand.NewPCG(seed, 0))
	m.items, m.now, m.maxValue, m.mayRefuse = map[string]modelItem{}, 1000, c.MaxValue(), c.noEvict
	var b Batch
	for range batches {
		for b.Reset(); len(b.Ops) == 0 || rng.IntN(60) > 0; {
			b.Ops = append(b.Ops, m.randomOp(rng, fmt.Sprint(seed, ":"), keys, clock != nil))
		}
		for b.Pending() {
			ops := c.Do(&b)
			for i := range ops {
				if err := m.apply(&ops[i]); err != nil {
					return err
				}
			}
		}
		if clock != nil && rng.IntN(10) == 0 {
			clock.advance(time.Second)
			m.now++
			c.tick()
		}
	}
	return nil
}

func TestRandomBatchesMatchAMap(t *testing.T) {
	oneClient(t)
	o := Options{Memory: 16 << 20, MaxValue: 100_000}
	everywhere(t, o, func(t *testing.T, c *Cache, clock *testClock) {
		if err := exercise(c, new(model), 1, 400, 300, clock); err != nil {
			t.Error(err)
		}
	})
	for _, device := range testdevice.Real() {
		t.Run(device.Name, func(t *testing.T) {
			clock := new(testClock)
			o.Clock, o.Dispatch = clock, dispatch.Options{Device: device.New(t), Mode: dispatch.Affinity}
			c := open(t, o)
			if err := exercise(c, new(model), 1, 150, 300, clock); err != nil {
				t.Error(err)
			}
			if s := c.Stats(); s.Region.SnapshotReads == 0 || s.Dispatch.DeviceCommits <= s.Region.SnapshotReads {
				t.Errorf("the device did not commit both reads and writes: %+v", s)
			}
		})
	}
}

func TestTheModelCatchesALostItem(t *testing.T) {
	if exercise(open(t, Options{Memory: 2 << 20, MaxValue: 200_000}), new(model), 1, 2000, 3000, nil) == nil {
		t.Error("evictions went unnoticed")
	}
}

// Clients with keys of their own share a cache far too small for them.
func TestStressWithEvictions(t *testing.T) {
	everyConfiguration(t, Options{Memory: 2 << 20, MaxValue: 100_000}, func(t *testing.T, c *Cache) {
		var wg sync.WaitGroup
		for client := range uint64(4) {
			wg.Go(func() {
				if err := exercise(c, &model{mayEvict: true}, client, 60, 2000, nil); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if c.Stats().Evictions == 0 {
			t.Error("no evictions")
		}
	}, func(o *Options) bool {
		shared, usual := o.Dispatch.Mode == dispatch.Shared, o.Region.Guest == hetm.McRT
		return shared && (usual || !testenv.Race) || usual && o.Region.Policy == hetm.FavorCPU
	})
}

// The large value stays on the CPU, whose values were drawn before the device's.
func TestCASValuesRiseThroughABatchThatIsSplit(t *testing.T) {
	c := open(t, Options{Dispatch: dispatch.Options{Device: emulator(t, devices.EmulatorOptions{}), Mode: dispatch.Shared}})
	fill(c, "k", 0, 100, 10, 0)
	before := c.Stats().Dispatch.DeviceCommits
	// The CPU takes every batch for as long as the device's goroutine is off its core.
	deadline := time.Now().Add(time.Minute)
	for i := 0; i < 100 || c.Stats().Dispatch.DeviceCommits == before && time.Now().Before(deadline); i++ {
		var b Batch
		k := key("k", i%100)
		b.Add(Set, k).Value = make([]byte, 10)
		b.Add(Delete, k)
		b.Add(Set, k).Value = make([]byte, MaxInline+1)
		for b.Pending() {
			c.Do(&b)
		}
		if first, last := b.Ops[0].Result.CAS, b.Ops[2].Result.CAS; last <= first {
			t.Fatalf("CAS went from %d to %d", first, last)
		}
	}
	expect(t, "the device ran some", c.Stats().Dispatch.DeviceCommits > before, true)
}

func TestStressWithFlushesLimitsAndWalks(t *testing.T) {
	everyConfiguration(t, Options{Memory: 4 << 20, MaxValue: 100_000}, func(t *testing.T, c *Cache) {
		var wg sync.WaitGroup
		for client := range uint64(3) {
			wg.Go(func() {
				if err := exercise(c, &model{mayEvict: true}, client, 60, 2000, nil); err != nil {
					t.Error(err)
				}
			})
		}
		done := make(chan struct{})
		go func() { wg.Wait(); close(done) }()
		for turn := 0; ; turn++ {
			select {
			case <-done:
				return
			case <-time.After(2 * time.Millisecond):
			}
			expect(t, "SetLimit", c.SetLimit(int64(2+turn%3)<<20), nil)
			if turn%16 == 15 {
				c.Flush(0)
			}
			seen := map[string]bool{}
			for it := range c.Items(true) {
				if seen[string(it.Key)] || len(it.Value) != it.Size {
					t.Errorf("the walk met %q twice, or with %d of its %d bytes", it.Key, len(it.Value), it.Size)
				}
				seen[string(it.Key)] = true
			}
		}
	}, func(o *Options) bool { return o.Dispatch.Mode == dispatch.Shared && o.Region.Guest == hetm.McRT })
}

func TestCheckFindsCorruption(t *testing.T) {
	for name, corrupt := range map[string]func(t *txn){
		"lost slot":   func(t *txn) { t.tx.Store(t.found.slot, 0) },
		"wrong tag":   func(t *txn) { t.tx.Store(t.found.slot, t.found.word^1<<63) },
		"wrong span":  func(t *txn) { t.tx.Store(t.found.slot, t.found.word+1<<slotSizeShift) },
		"stray slot":  func(t *txn) { t.tx.Store(t.found.slot^32, t.found.word+1) },
		"second slot": func(t *txn) { t.tx.Store(t.found.slot^32, t.found.word) },
		"wrong count": func(t *txn) { t.host.census.Load().lanes[0].items[0].Add(2) },
		"wrong bytes": func(t *txn) { t.host.census.Load().lanes[0].bytes.Add(4) },
		"wrong shape": func(t *txn) { t.tx.Store(0, uint64(newShape(7, 0, 0, 0))) },
		"wrong length": func(t *txn) {
			t.tx.Store(itemAddr(t.found.word), t.tx.Load(itemAddr(t.found.word))+64<<headBodyShift)
		},
		"wrong key":     func(t *txn) { t.tx.Write(t.found.bodyAddr-1, []byte("z")) },
		"wrong window":  func(t *txn) { t.tx.Store(t.found.bodyAddr+8, 1) },
		"freed pages":   func(t *txn) { t.host.heap.Unlink(t.found.window.Ref) },
		"leaked a room": func(t *txn) { t.host.heap.Take(&t.host.writer, 0, 0, 64) },
	} {
		c, err := New(Options{Memory: 2 << 20})
		if err != nil {
			t.Fatal(err)
		}
		fill(c, "k", 0, 1, 10_000, 0)
		if err := c.Check(); err != nil {
			t.Fatal(err)
		}
		c.admin.alone(func(t *txn) {
			t.hash = c.hash(key("k", 0))
			t.locate(t.hash)
			t.find(key("k", 0), false)
			corrupt(t)
		})
		if c.Check() == nil {
			t.Errorf("%s went unnoticed", name)
		}
		_ = c.Close()
	}
}

package cache

import (
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// testClock moves only when told to.
type testClock struct{ elapsed, jump atomic.Int64 }

func (c *testClock) Elapsed() time.Duration { return time.Duration(c.elapsed.Load()) }
func (c *testClock) Wall() time.Time {
	return time.Unix(1_800_000_000, c.elapsed.Load()+c.jump.Load())
}
func (c *testClock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }

// open returns a cache in which nothing happens by itself: its clock stands still,
// and its keeper works only when the test calls tick. What a test counts is then
// its own doing, however long it takes.
func open(t testing.TB, o Options) *Cache {
	t.Helper()
	if o.Clock == nil {
		o.Clock = new(testClock)
	}
	c := openLive(t, o)
	c.keeper.stop()
	c.keeper.quit = make(chan struct{}) // Close stops it again
	return c
}

// openLive returns a cache whose keeper runs beside the test.
func openLive(t testing.TB, o Options) *Cache {
	t.Helper()
	if o.Region.DeviceTimeout == 0 {
		o.Region.DeviceTimeout = time.Minute // a busy machine is no fault
	}
	c, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Check(); err != nil {
			t.Error(err)
		}
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func emulator(t testing.TB, o devices.EmulatorOptions) hetm.Device {
	t.Helper()
	d, err := devices.NewEmulator(o)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

var modes = []dispatch.Mode{dispatch.Adaptive, dispatch.Affinity, dispatch.Shared}

// everywhere runs a test without a device, and with one in each dispatch mode.
func everywhere(t *testing.T, o Options, test func(*testing.T, *Cache, *testClock)) {
	for _, mode := range append([]dispatch.Mode{""}, modes...) {
		t.Run(fmt.Sprintf("mode=%s", mode), func(t *testing.T) {
			clock := new(testClock)
			o.Clock, o.Dispatch = clock, dispatch.Options{Mode: mode}
			if mode != "" {
				o.Dispatch.Device = emulator(t, devices.EmulatorOptions{})
			}
			test(t, open(t, o), clock)
		})
	}
}

func key(prefix string, i int) []byte { return fmt.Appendf(nil, "%s%0*d", prefix, 16-len(prefix), i) }

// valueOf is a value that only its key and size could have produced.
func valueOf(key []byte, size int) []byte {
	v := make([]byte, size)
	for i := copy(v, key); i < size; i += copy(v[i:], v[:i]) {
	}
	return v
}

// run executes operations as one batch, and returns results that own their values.
func run(c *Cache, ops ...Op) []Result {
	b := Batch{Ops: slices.Clone(ops)}
	var results []Result
	for b.Pending() {
		for _, op := range c.Do(&b) {
			op.Result.Value = append([]byte(nil), op.Result.Value...)
			results = append(results, op.Result)
		}
	}
	return results
}

// each runs an operation on keys from to to, in batches, and counts those that were OK.
func each(c *Cache, prefix string, from, to int, op func(key []byte) Op) (ok int) {
	var b Batch
	for i := from; i < to; b.Reset() {
		for ; i < to && len(b.Ops) < 100; i++ {
			b.Ops = append(b.Ops, op(key(prefix, i)))
		}
		for b.Pending() {
			for _, op := range c.Do(&b) {
				if op.Result.Status == OK {
					ok++
				}
			}
		}
	}
	return ok
}

func fill(c *Cache, prefix string, from, to, size int, ttl TTL) int {
	return each(c, prefix, from, to, func(k []byte) Op { return Op{Kind: Set, Key: k, Value: valueOf(k, size), TTL: ttl} })
}

// held counts keys without counting as a use of them.
func held(c *Cache, prefix string, from, to int) int {
	return each(c, prefix, from, to, func(k []byte) Op { return Op{Key: k, Modifiers: OmitValue | NoBump} })
}

// Adaptive dispatch leaves the device alone on a single core.
func TestMain(m *testing.M) {
	runtime.GOMAXPROCS(max(2, runtime.GOMAXPROCS(0)))
	m.Run()
}

// everyConfiguration runs a test under each guest, policy and dispatch mode that
// wanted accepts, with seeded delays between the phases of a round, and on each
// real device of this build.
func everyConfiguration(t *testing.T, o Options, test func(*testing.T, *Cache), wanted func(*Options) bool) {
	seed := uint64(0)
	try := func(name string, newDevice func(testing.TB) hetm.Device) {
		if seed++; !wanted(&o) {
			return
		}
		t.Run(fmt.Sprint(name, ",", o.Region.Guest, ",", o.Region.Policy, ",", o.Dispatch.Mode), func(t *testing.T) {
			device := faulty.Wrap(newDevice(t))
			device.Jitter(seed)
			o.Dispatch.Device = device
			test(t, openLive(t, o))
		})
	}
	o.Dispatch.Workers, o.Dispatch.MinBatch = 3, 1
	for _, o.Region.Guest = range []hetm.Guest{hetm.TinySTM, hetm.TL2, hetm.McRT} {
		for _, o.Region.Policy = range []hetm.Policy{hetm.FavorCPU, hetm.FavorDevice, hetm.MostCommits} {
			for _, o.Dispatch.Mode = range modes {
				for _, guest := range []devices.Guest{devices.PRSTM, devices.Redux} {
					try(string(guest), func(t testing.TB) hetm.Device {
						return emulator(t, devices.EmulatorOptions{Guest: guest, Threads: 3})
					})
				}
				for _, device := range testdevice.Real() {
					if o.Region.Guest == hetm.McRT {
						try(device.Name, device.New)
					}
				}
			}
		}
	}
}

// oneClient marks a long test that gives the race detector nothing to find.
func oneClient(t *testing.T) {
	t.Helper()
	if testenv.Race {
		t.Skip("one client and many operations: not worth the race detector's time")
	}
}

package cache

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// An event is an operation on a key that holds a number, or absent.
type event struct {
	key    string
	kind   Kind
	n      int64 // written or added
	status Status
	result int64
}

const absent = -1

func (e event) step(state int64) (ok bool, next int64) {
	found := state != absent
	switch {
	case e.kind == Set, e.kind == Add && !found:
		return e.status == OK, e.n
	case e.kind == Add:
		return e.status == NotStored, state
	case !found:
		return e.status == NotFound, state
	case e.kind == Delete:
		return e.status == OK, absent
	case e.kind == Incr:
		state += e.n
	}
	return e.status == OK && e.result == state, state
}

// Each operation of the checker is one batch's events on one key. They need not
// be atomic, so they are separate operations, chained to keep their order.
type chained struct {
	event
	client, position int
}

const clients = 4

type registerState struct {
	value int64
	next  [clients]int // the position that each client's next event must have
}

var register = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			k := op.Input.(chained).key
			byKey[k] = append(byKey[k], op)
		}
		for _, ops := range byKey {
			parts = append(parts, ops)
		}
		return parts
	},
	Init: func() any { return registerState{value: absent} },
	Step: func(state, input, _ any) (bool, any) {
		s, e := state.(registerState), input.(chained)
		ok, value := e.step(s.value)
		ok = ok && s.next[e.client] == e.position
		s.value = value
		s.next[e.client]++
		return ok, s
	},
}

// hotKeys returns two keys at home on each side.
func hotKeys(c *Cache, prefix string) (keys []string) {
	for i := 0; len(keys) < 4; i++ {
		if k := fmt.Sprint(prefix, i); c.hash([]byte(k))>>63 == uint64(len(keys)%2) {
			keys = append(keys, k)
		}
	}
	return keys
}

// linearizable records a history on a few hot keys and checks it. One client
// writes through Update, which runs on the CPU whatever the mode.
func linearizable(c *Cache, seed uint64) bool {
	keys := hotKeys(c, fmt.Sprint(c.Stats().LastCAS, ":")) // never used before
	var clock atomic.Int64
	var histories [clients][]porcupine.Operation
	var wg sync.WaitGroup
	for client := range clients {
		wg.Go(func() {
			rng, positions := rand.New(rand.NewPCG(seed, uint64(client))), map[string]int{}
			for range 60 {
				ops := make([]Op, 1+rng.IntN(4))
				for i := range ops {
					n := rng.Uint64N(1 << (4 * rng.IntN(8))) // lengths vary, so items move
					ops[i] = Op{Key: []byte(keys[rng.IntN(len(keys))]), Delta: n, Value: strconv.AppendUint(nil, n, 10)}
					ops[i].Kind = []Kind{Get, Get, Get, Set, Incr, Incr, Add, Delete}[rng.IntN(8)]
				}
				call := clock.Add(1)
				var results []Result
				if client > 0 {
					results = run(c, ops...)
				} else {
					results, _ = transact(c, nil, ops...)
					time.Sleep(time.Microsecond) // or it would finish before the device starts
				}
				ret := clock.Add(1)
				for i, r := range results {
					e := event{string(ops[i].Key), ops[i].Kind, int64(ops[i].Delta), r.Status, int64(r.Number)}
					if e.kind == Get {
						e.result, _ = strconv.ParseInt(strings.TrimSpace(string(r.Value)), 10, 64)
					}
					histories[client] = append(histories[client],
						porcupine.Operation{ClientId: client, Input: chained{e, client, positions[e.key]}, Call: call, Return: ret})
					positions[e.key]++
				}
			}
		})
	}
	wg.Wait()
	var history []porcupine.Operation
	for _, h := range histories {
		history = append(history, h...)
	}
	return porcupine.CheckOperations(register, history)
}

// untilShown checks histories until shown says that they covered what the test is about.
func untilShown(t *testing.T, c *Cache, shown func(Stats) bool) {
	t.Helper()
	start := time.Now()
	for seed := uint64(0); seed == 0 || !shown(c.Stats()); seed++ {
		testdevice.EndLongRest(start, c.Stats().Dispatch.BackOffs)
		if !linearizable(c, seed) {
			t.Fatalf("history %d is not linearizable", seed)
		}
		if time.Since(start) > time.Minute {
			t.Fatalf("the histories never covered the case: %+v", c.Stats())
		}
	}
}

func TestHistoriesAreLinearizable(t *testing.T) {
	everyConfiguration(t, Options{Memory: 4 << 20}, func(t *testing.T, c *Cache) {
		untilShown(t, c, func(s Stats) bool {
			reads := s.Region.SnapshotReads
			return s.Region.RoundsAborted > 0 && reads > 0 && s.Dispatch.DeviceCommits > reads && s.Dispatch.CPUCommits > 0
		})
	}, func(*Options) bool { return true })
}

func TestBrokenValidationIsNotLinearizable(t *testing.T) {
	passes := func(broken bool) bool {
		device := faulty.Wrap(emulator(t, devices.EmulatorOptions{}))
		if device.Jitter(1); broken {
			device.BreakValidation()
		}
		c, err := New(Options{Region: hetm.Options{DeviceTimeout: time.Minute}, Dispatch: dispatch.Options{Device: device, Mode: dispatch.Shared}})
		if err != nil {
			t.Fatal(err)
		}
		defer func() {
			if err := c.Close(); err != nil {
				t.Error(err)
			}
		}()
		return lostNoIncrement(c)
	}
	if !passes(false) {
		t.Fatal("the checker refused a history of a device that works")
	}
	for deadline := time.Now().Add(time.Minute); passes(true); {
		if time.Now().After(deadline) {
			t.Fatal("the checker passed every history of a device that validates nothing")
		}
	}
}

// lostNoIncrement is linearizable for a history that never moves an item, and
// so cannot crash a cache whose validation is broken.
func lostNoIncrement(c *Cache) bool {
	k := []byte("counter")
	const start = 1_000_000
	run(c, Op{Kind: Set, Key: k, Value: []byte(strconv.Itoa(start))})
	var clock atomic.Int64
	var mu sync.Mutex
	history := []porcupine.Operation{{Input: chained{event: event{string(k), Set, start, OK, 0}}}}
	var wg sync.WaitGroup
	for client := 1; client < clients; client++ {
		wg.Go(func() {
			for i := range 200 {
				call := clock.Add(1)
				r := run(c, Op{Kind: Incr, Key: k, Delta: 1})[0]
				e := chained{event{string(k), Incr, 1, r.Status, int64(r.Number)}, client, i}
				mu.Lock()
				history = append(history, porcupine.Operation{ClientId: client, Input: e, Call: call, Return: clock.Add(1)})
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	return porcupine.CheckOperations(register, history)
}

func TestHistoriesAreLinearizableAcrossDeviceFaults(t *testing.T) {
	for _, phase := range faulty.Phases {
		for _, hangs := range []bool{false, true} {
			t.Run(fmt.Sprint(phase, ",hangs=", hangs), func(t *testing.T) {
				t.Parallel()
				device := faulty.Wrap(emulator(t, devices.EmulatorOptions{}))
				var calls, lost, back atomic.Int64
				release := make(chan struct{})
				device.SetHook(func(p faulty.Phase) error {
					if p != phase || calls.Add(1) != 10 {
						return nil
					}
					if hangs {
						<-release
						return nil
					}
					return errors.New("broken")
				})
				c, err := New(Options{Memory: 4 << 20, Region: hetm.Options{ChunkSize: 128}, Dispatch: dispatch.Options{
					Device: device, Mode: dispatch.Affinity,
					OnHealth: func(cause error) { map[bool]*atomic.Int64{true: &back, false: &lost}[cause == nil].Add(1) },
				}})
				if err != nil {
					t.Fatal(err)
				}
				defer c.Close()
				// A history can end while the device hangs only if the CPU carries on.
				untilShown(t, c, func(Stats) bool { return calls.Load() >= 10 && lost.Load() > 0 })
				close(release)
				before := c.Stats().Dispatch.DeviceCommits
				untilShown(t, c, func(s Stats) bool { return back.Load() == lost.Load() && s.Dispatch.DeviceCommits > before })
				if err := c.Check(); err != nil && c.Stats().Region.DeviceFaults == 1 {
					t.Error(err)
				}
			})
		}
	}
}

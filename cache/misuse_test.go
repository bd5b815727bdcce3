package cache

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func expectPanic(t *testing.T, naming string, misuse func()) {
	t.Helper()
	defer func() {
		if got := fmt.Sprint(recover()); !strings.Contains(got, naming) {
			t.Errorf("got %q, want a panic with %q", got, naming)
		}
	}()
	misuse()
}

func mustOpen(t testing.TB, o Options) *Cache {
	t.Helper()
	c, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestCallsAfterClose(t *testing.T) {
	c := mustOpen(t, Options{Memory: 4 << 20})
	fill(c, "k", 0, 10, 30_000, 0)
	var half Batch
	for i := range 10 {
		half.Add(Get, key("k", i))
	}
	c.Do(&half)
	if err := errors.Join(c.Close(), c.Close()); err != nil {
		t.Fatal(err)
	}
	next := open(t, Options{Memory: 4 << 20}) // it may get the same addresses

	_, found := c.Get(string(key("k", 0)))
	_, updated := transact(c, nil, Op{Kind: Set, Key: []byte("k")})
	for name, refused := range map[string]bool{
		"Get":      !found,
		"Delete":   !c.Delete("k"),
		"Set":      errors.Is(c.Set("k", nil, 0), ErrClosed),
		"Update":   errors.Is(updated, ErrClosed),
		"Check":    errors.Is(c.Check(), ErrClosed),
		"SetLimit": errors.Is(c.SetLimit(2<<20), ErrClosed),
		"Do":       run(c, Op{Key: []byte("k")})[0].Status == Closed,
		"Do again": c.Do(&half)[0].Result.Status == Closed && !half.Pending(),
		"Submit":   !c.Submit(&Batch{Ops: make([]Op, 1)}, nil),
		"Reserve":  receive(c, Op{Kind: Set, Key: []byte("k"), Value: make([]byte, 9000)}).Status == Closed,
		"Restore":  c.Restore(Item{Key: []byte("k")}) == Closed,
		"Stats":    c.Stats().Items == 0,
	} {
		expect(t, name+" is refused", refused, true)
	}
	c.Flush(0)
	c.RestoreAll(func(yield func(Item) bool) { yield(Item{Key: []byte("k")}) })
	for it := range c.Items(true) {
		t.Errorf("a closed cache has %q", it.Key)
	}
	expect(t, "items in the next cache", next.Stats().Items, 0)
}

func TestCloseRacesWithCalls(t *testing.T) {
	for round := range 12 {
		o := Options{Memory: 2 << 20}
		if round%4 > 0 {
			o.Dispatch = dispatch.Options{Device: emulator(t, devices.EmulatorOptions{}), Mode: modes[round%3], MinBatch: 1}
		}
		c := mustOpen(t, o)
		var wg, started sync.WaitGroup
		for client := range 4 {
			started.Add(1)
			wg.Go(func() {
				for i := 0; ; i++ {
					k := key("k", 1000*client+i%900)
					ops := []Op{{Kind: Set, Key: k, Value: valueOf(k, 900)}, {Key: k}}
					results, err := transact(c, nil, ops...)
					if client > 0 {
						results = run(c, ops...)
						c.Stats()
					}
					if i == 20*round {
						started.Done()
					}
					if r := results[1]; errors.Is(err, ErrClosed) || r.Status == Closed {
						return
					} else if r.Status != NotFound && !bytes.Equal(r.Value, ops[0].Value) {
						t.Errorf("status %d, value %.20q", r.Status, r.Value)
					}
				}
			})
		}
		started.Wait()
		if err := c.Close(); err != nil {
			t.Fatal(err)
		}
		wg.Wait()
	}
}

func TestCloseWaitsForPages(t *testing.T) {
	c := mustOpen(t, Options{})
	fill(c, "k", 0, 1, 9000, 0)
	p := hold(c, key("k", 0))
	if err := c.Close(); err == nil || !bytes.Equal(contentsOf(&p), valueOf(key("k", 0), 9000)) {
		t.Errorf("Close with a hold: %v", err)
	}
	duplicate := p
	p.Release()
	p.Release()
	expectPanic(t, "after Release", duplicate.Release)
	expectPanic(t, "after Release", func() { duplicate.Spans(nil, 0) })
	expect(t, "Close", c.Close(), nil)
}

func TestMisusePanicsByName(t *testing.T) {
	c := open(t, Options{Memory: 4 << 20})
	var kept *Tx
	_ = c.Update(func(tx *Tx) error { kept = tx; return nil })
	lost := func() { kept.Do(&Op{Kind: Set, Key: []byte("k")}) }
	expectPanic(t, "Tx used outside", lost)
	expectPanic(t, "Tx used outside", func() { _ = c.Update(func(*Tx) error { lost(); return nil }) })
	expectPanic(t, "Reserve of 10 bytes", func() { c.Reserve(&Op{Kind: Set}, 10) })
	expect(t, "items", c.Stats().Items, 0)

	fill(c, "k", 0, 2, 30_000, 0)
	b := Batch{Ops: []Op{{Key: key("k", 0)}, {Key: key("k", 1)}}}
	c.Do(&b)
	expectPanic(t, "second cache", func() { open(t, Options{Memory: 2 << 20}).Do(&b) })
}

// gated opens a cache under Affinity whose launches wait until launch is closed.
// The first of them closes reached.
func gated(t *testing.T) (c *Cache, reached, launch chan struct{}) {
	device := faulty.Wrap(emulator(t, devices.EmulatorOptions{}))
	reached, launch = make(chan struct{}), make(chan struct{})
	reach := sync.OnceFunc(func() { close(reached) })
	c = open(t, Options{Memory: 4 << 20, Dispatch: dispatch.Options{Device: device, Mode: dispatch.Affinity}})
	fill(c, "warm", 0, 100, 10, 0)
	device.SetHook(func(p faulty.Phase) error {
		if p == faulty.Launch {
			reach()
			<-launch
		}
		return nil
	})
	return c, reached, launch
}

func TestResetCountsTheStoresOfAnAbandonedBatch(t *testing.T) {
	c, _, launch := gated(t)
	var b Batch
	for i := range 100 {
		b.Add(Set, key("k", i))
	}
	ready := make(chan struct{})
	if !c.Submit(&b, func() { close(ready) }) {
		t.Fatal("the device took nothing")
	}
	expectPanic(t, "while the device has it", b.Reset)
	expectPanic(t, "while the device has it", func() { c.Do(&b) })
	close(launch)
	<-ready
	b.Reset()
	n := uint64(held(c, "k", 0, 100))
	if s := c.Stats(); n == 0 || n == 100 || s.Stored != 100+n || s.Items != 100+n {
		t.Errorf("%d were stored, but the counts are %d and %d", n, s.Stored-100, s.Items-100)
	}
}

// The device's call has drawn its CAS value, and a later one reaches the item first.
func TestACASValueNeverFalls(t *testing.T) {
	for side := range 2 {
		c, reached, launch := gated(t)
		keys := hotKeys(c, "k")
		k := []byte(keys[side])
		b := Batch{Ops: []Op{{Kind: Set, Key: []byte(keys[3])}, {Kind: Set, Key: k}}}
		ready := make(chan struct{})
		c.Submit(&b, func() { close(ready) })
		<-reached
		first, _ := transact(c, nil, Op{Kind: Set, Key: k})
		close(launch)
		<-ready
		if second := c.Do(&b)[1].Result; second.CAS <= first[0].CAS {
			t.Errorf("side %d: CAS went from %d to %d", side, first[0].CAS, second.CAS)
		}
	}
}

// A conflict with the CPU's write would hide a kernel that does not check.
func TestAKernelRefusesAnOldCASValue(t *testing.T) {
	c := open(t, Options{Memory: 4 << 20})
	op := Op{Kind: Set, Key: []byte("k")}
	stored := run(c, op)[0].CAS
	for cas, want := range map[uint64]error{stored + 1: nil, stored: hetm.ErrCapacity} {
		expect(t, "the kernel's verdict", tryKernel(c, &op, &opState{hash: c.hash(op.Key), cas: cas}), want)
	}
}

// tryKernel runs the kernel on the host's replica, and undoes it.
func tryKernel(c *Cache, op *Op, s *opState) (err error) {
	_ = c.admin.do(func(t *txn) error {
		_, err = c.layout.runKernel(t.tx, appendInput(nil, op, s, c.clock.now()), nil)
		return errUndo
	})
	return err
}

// The room is in a segment that a flush has since condemned.
func TestAKernelRefusesRoomFromBeforeAFlush(t *testing.T) {
	c := open(t, Options{Memory: 4 << 20})
	op, s := Op{Kind: Set, Key: []byte("k")}, opState{hash: c.hash([]byte("k"))}
	s.room, _ = c.heap.TakeLines(&c.admin.host.writer, 0, 0, 64)
	defer c.undo(&s)
	for _, want := range []error{nil, hetm.ErrCapacity} {
		fill(c, "k", 0, 100, 10, 0)
		expect(t, "the kernel's verdict", tryKernel(c, &op, &s), want)
		c.Flush(0)
	}
}

func TestRestoreRaisesTheCASCounter(t *testing.T) {
	for name, restore := range map[string]func(*Cache, Item){
		"Restore":    func(c *Cache, it Item) { c.Restore(it) },
		"RestoreAll": func(c *Cache, it Item) { c.RestoreAll(func(yield func(Item) bool) { yield(it) }) },
	} {
		c := open(t, Options{Memory: 2 << 20})
		restore(c, Item{Key: []byte("k"), CAS: 3})
		for range 5 {
			r := run(c, Op{Kind: Delete, Key: []byte("k")}, Op{Kind: Set, Key: []byte("k")}, Op{Kind: Set, Key: []byte("k"), Modifiers: CompareCAS, CAS: 3})
			expect(t, name+", then a stale cas", r[2].Status, Exists)
		}
		expect(t, "LastCAS", c.Stats().LastCAS > 3+10, true)
	}
}

func TestALyingDeviceIsAFault(t *testing.T) {
	set := func(at int, v byte) func([]byte) { return func(out []byte) { out[min(at, len(out)-1)] = v } }
	for name, lie := range map[string]func(out []byte){
		"no status":       set(outStatus, 0),
		"an unknown use":  set(outUse, 99),
		"another's reply": func(out []byte) { out[outEcho]++ },
		"a slot too far":  set(outSlot+5, 1),
		"a wrong length":  func(out []byte) { out[outChanged] ^= 1 },
		"a wrong size":    set(outSize, 200),
		"a wrong address": set(outAddr+6, 1),
		"a wrong move":    set(outMovedTo+6, 1),
		"an item too far": set(outUnlinked+4, 15),
		"too much room":   set(outPlaced+1, 9),
	} {
		t.Run(name, func(t *testing.T) {
			device := faulty.Wrap(emulator(t, devices.EmulatorOptions{}))
			c := mustOpen(t, Options{Memory: 4 << 20, Dispatch: dispatch.Options{Device: device, Mode: dispatch.Affinity}})
			defer c.Close()
			fill(c, "k", 0, 100, 20, 0)
			device.Lie(faulty.Lies{Results: func(b *hetm.Batch) {
				for _, r := range b.Results {
					if r.Len > 0 {
						lie(b.Output[r.Offset:][:r.Len])
					}
				}
			}})
			var ops []Op
			for i := range 100 {
				ops = append(ops, Op{Kind: Set, Key: key("k", i), Value: valueOf(key("v", i), 40)}, Op{Key: key("k", i)})
			}
			for i, r := range run(c, ops...) {
				if r.Status != OK || i%2 == 1 && !bytes.Equal(r.Value, ops[i-1].Value) {
					t.Fatalf("operation %d: %+v", i, r)
				}
			}
			expect(t, "a fault", c.Stats().Region.DeviceFaults > 0, true)
			expect(t, "items", c.Stats().Items, 100)
		})
	}
}

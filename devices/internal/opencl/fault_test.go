//go:build opencl

package opencl

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func testHardware(t testing.TB) cl.Device {
	t.Helper()
	if _, err := cl.Devices(); err != nil {
		testenv.Missing(t, err.Error())
	}
	h, err := Find(os.Getenv("HETM_TEST_OPENCL_DEVICE"))
	if err != nil {
		t.Fatal(err)
	}
	return h
}

// fault is one command going wrong, while the runtime reports success.
type fault struct {
	command string // a kernel's name, "send" or "receive"
	how     string
	when    string // what the pass must carry, if anything
	caught  string // part of the error
}

// unreliable is a device whose next command of some kind has a fault.
type unreliable struct {
	*device
	next       atomic.Pointer[fault]
	rolledBack bool // since the last pass
}

func (u *unreliable) Open(c hetm.Config) error {
	err := u.device.Open(c)
	for i := 0; err == nil && i < len(u.frames); i++ {
		f := &u.frames[i]
		f.queue = &unreliableQueue{queue: f.queue, device: u, frame: f}
	}
	return err
}

func (u *unreliable) Apply(discard, keep hetm.Partitions) error {
	u.rolledBack = u.rolledBack || u.ledger.touched&discard != 0
	return u.device.Apply(discard, keep)
}

type unreliableQueue struct {
	queue
	device *unreliable
	frame  *frame
}

// strikes returns how the command goes wrong, if it does.
func (q *unreliableQueue) strikes(command string) string {
	f, p := q.device.next.Load(), &q.frame.pass
	if f == nil || f.command != command || f.when == "a rollback" && !q.device.rolledBack ||
		f.when == "calls" && p.calls == 0 || f.when == "a log" && p.header[headerLines] == 0 {
		return ""
	}
	if header := words(q.frame.buffer.Host).from(p.headerAt); f.when == "output" && header.get(headerOutput) == 0 ||
		f.when == "a journal" && (header.get(headerJournal) == 0 || q.heapUsed() > p.expected) {
		return ""
	}
	q.device.next.Store(nil)
	return f.how
}

func (q *unreliableQueue) heapUsed() int {
	header := words(q.frame.buffer.Host).from(q.frame.pass.headerAt)
	return roundUp(header.get(headerOutput), 8) + 8*header.get(headerJournal)
}

func (q *unreliableQueue) Send(b *cl.Buffer, from, to int) {
	switch q.strikes("send") {
	case "skipped":
		return
	case "cut short":
		to -= 4
	case "damaged":
		b.Host[4*q.frame.pass.header[headerBacklogAt]+9] ^= 1
	}
	q.queue.Send(b, from, to)
}

func (q *unreliableQueue) Run(k *cl.Kernel, items int, after cl.Event, args []cl.Arg) {
	switch ticket := uint64(q.frame.pass.ticket); q.strikes(k.Name()) {
	case "skipped":
		args = []cl.Arg{args[0], args[1], cl.Ulong(ticket + 1)} // it does nothing, and keeps its place in the order
	case "cut short":
		args = []cl.Arg{args[0], args[1], cl.Ulong(ticket | 1<<32)}
	}
	q.queue.Run(k, items, after, args)
}

func (q *unreliableQueue) Receive(b *cl.Buffer, at int, dst []byte) {
	q.device.rolledBack = false
	switch q.strikes("receive") {
	case "skipped":
		return
	case "cut short":
		dst = dst[:4*headerWords]
	}
	q.queue.Receive(b, at, dst)
}

func (q *unreliableQueue) Wait() error {
	err := q.queue.Wait()
	heap := words(q.frame.buffer.Host).from(q.frame.pass.heapAt)
	switch q.strikes("wait") {
	case "reports a failure":
		return errors.New("ended abnormally")
	case "damages output":
		heap[0] ^= 1
	case "damages a journal":
		heap[q.heapUsed()-1] ^= 1
	}
	return err
}

// client owns some keys, so it knows their values, and shares some counters, so
// that the two sides conflict.
type client struct {
	id     int
	random *rand.Rand
	values [60][]byte
	added  int
}

const sharedCounters = 4

func (c *client) key(k int) []byte { return fmt.Appendf(nil, "key-%d-%d", c.id, k) }

func counter(k int) []byte { return fmt.Appendf(nil, "counter-%d", k) }

// step sends one batch, which reads every key or makes random changes.
func (c *client) step(store *cache.Cache, audit bool) error {
	var b cache.Batch
	var want [][]byte
	for k := range c.values {
		switch n := c.random.IntN(10); {
		case audit, n < 6:
			b.Add(cache.Get, c.key(k))
		case n < 9:
			c.values[k] = bytes.Repeat(fmt.Appendf(c.key(k), "=%d;", c.random.Uint32()), 1+c.random.IntN(3))
			b.Add(cache.Set, c.key(k)).Value = c.values[k]
		default:
			op := b.Add(cache.Incr, counter(k%sharedCounters))
			op.Delta, op.Initial, op.Modifiers = 1, 1, cache.Vivify
			c.added++
		}
		want = append(want, c.values[k])
	}
	for b.Pending() {
		for _, op := range store.Do(&b) {
			missing := op.Kind == cache.Get && want[0] == nil
			if r := op.Result; (r.Status == cache.OK) == missing || op.Kind == cache.Get && !bytes.Equal(r.Value, want[0]) {
				return fmt.Errorf("%s: status %v and value %q, want %q", op.Key, r.Status, r.Value, want[0])
			}
			want = want[1:]
		}
	}
	return nil
}

func TestAFailedCommandLosesNothing(t *testing.T) {
	// The first work-item of a kernel dies if its ticket has a high bit.
	const guard = "if (header[HETM_HEADER_TICKET] != (uint)ticket"
	defer func(source string) { boardSource = source }(boardSource)
	boardSource = strings.Replace(boardSource, guard, guard+" || (ticket >> 32 && get_global_id(0) == 0)", 1)

	for policy, faults := range map[hetm.Policy][]fault{
		hetm.FavorCPU: {
			{"hetm_execute", "skipped", "", "hetm_execute"},
			{"hetm_execute", "cut short", "", "hetm_execute"},
			{"hetm_commit", "skipped", "", "hetm_commit"},
			{"hetm_commit", "cut short", "", "hetm_commit"},
			{"hetm_apply", "skipped", "a log", "hetm_apply"},
			{"hetm_apply", "cut short", "a log", "hetm_apply"},
			{"hetm_apply", "skipped", "a rollback", "hetm_apply"},
			{"send", "skipped", "calls", "receipt"},
			{"send", "cut short", "calls", "receipt"},
			{"send", "damaged", "a log", "hetm_apply"},
			{"receive", "skipped", "calls", "receipt"},
			{"receive", "cut short", "calls", "of a batch"},
			{"wait", "reports a failure", "", "abnormally"},
			{"wait", "damages output", "output", "result is stale or damaged"},
			{"wait", "damages a journal", "a journal", "journal is stale or damaged"},
		},
		hetm.FavorDevice: {
			{"hetm_gather", "skipped", "", "hetm_gather"},
			{"hetm_gather", "cut short", "", "hetm_gather"},
		},
	} {
		for _, f := range faults {
			t.Run(strings.TrimSuffix(f.command+","+f.how+","+f.when, ","), func(t *testing.T) { survive(t, policy, f) })
		}
	}
}

func survive(t *testing.T, policy hetm.Policy, f fault) {
	hardware := testHardware(t)
	hardware.MaxBuffer = min(hardware.MaxBuffer, 8<<20) // small buffers open quickly
	u := &unreliable{device: New(hardware).(*device)}
	var cause atomic.Pointer[error]
	var back atomic.Bool
	store, err := cache.New(cache.Options{
		Memory: 8 << 20,
		Region: hetm.Options{Policy: policy, DeviceTimeout: time.Minute},
		Dispatch: dispatch.Options{Device: u, Mode: dispatch.Shared, Workers: 2, MaxBatch: 100, OnHealth: func(err error) {
			if back.Store(err == nil); err != nil {
				cause.Store(&err)
			}
		}},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()

	clients := make([]client, 6)
	for i := range clients {
		clients[i] = client{id: i, random: rand.New(rand.NewPCG(uint64(i), 1))}
	}
	deadline := time.Now().Add(time.Minute)
	work := func(until string, done func() bool) {
		var all sync.WaitGroup
		for i := range clients {
			all.Go(func() {
				for audit := false; !t.Failed(); audit = done() {
					if err := clients[i].step(store, audit); err != nil {
						t.Error(err)
					} else if audit {
						return
					} else if time.Now().After(deadline) {
						t.Errorf("a minute passed before %s", until)
					}
				}
			})
		}
		if all.Wait(); t.Failed() {
			t.FailNow()
		}
	}
	moreBatches := func() func() bool {
		goal := store.Stats().Region.Batches + 10
		return func() bool { return store.Stats().Region.Batches >= goal }
	}

	work("the frames held old results", moreBatches())
	u.next.Store(&f)
	work("the fault was noticed", func() bool { return cause.Load() != nil })
	if err := *cause.Load(); !strings.Contains(err.Error(), f.caught) {
		t.Errorf("the device was lost with %q, want %q in it", err, f.caught)
	}
	for !back.Load() && time.Now().Before(deadline) {
		time.Sleep(5 * time.Millisecond)
	}
	work("the device ran again", moreBatches())

	missing := 0
	for i := range clients {
		missing += clients[i].added
	}
	var b cache.Batch
	for k := range sharedCounters {
		b.Add(cache.Get, counter(k))
	}
	for _, op := range store.Do(&b) {
		n, _ := strconv.Atoi(strings.TrimSpace(string(op.Result.Value)))
		missing -= n
	}
	if missing != 0 {
		t.Errorf("the counters are %d short", missing)
	}
	if err := store.Check(); err != nil {
		t.Error(err)
	}
	if n := store.Stats().Region.DeviceFaults; n != 1 {
		t.Errorf("%d faults, want 1", n)
	}
}

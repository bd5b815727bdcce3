//go:build opencl

package cache

import (
	"bytes"
	"fmt"
	"hash/fnv"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testdevice"
)

// twins runs the Go kernel and the OpenCL one on the same calls.
type twins struct {
	layout  layout
	devices [2]hetm.Device
	batch   Batch
	random  *rand.Rand
	seen    map[string]int // outcomes
}

// crampedLayout has so few sets that residents move, and so small an arena that it fills.
func crampedLayout() layout {
	l := newLayout(2<<20, 70<<10, 0)
	l.sets, l.maxItems, l.arenaSize = 12, 12*ways-1, 400<<10
	return l
}

func newTwins(t testing.TB, l layout, kernel *hetm.Kernel) *twins {
	w := &twins{layout: l, random: rand.New(rand.NewPCG(5, 6)), seen: map[string]int{}}
	w.devices = [2]hetm.Device{emulator(t, devices.EmulatorOptions{Threads: 1}), testdevice.Real()[0].New(t)}
	w.batch.cache, w.batch.txn.now = new(Cache), firstSecond
	for _, d := range w.devices {
		err := d.Open(hetm.Config{
			Size: l.partitions * l.partitionSize, Partitions: l.partitions, Granule: hetm.LineSize,
			ShadowSize: 1 << 20, Kernels: []*hetm.Kernel{kernel},
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = d.Close() })
	}
	return w
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func (w *twins) randomOp(keys int) Op {
	r := w.random
	ttl := func() TTL { return pick[TTL](r, 0, 0, 0, 0, 0, 3, 40, 1000, -1, math.MaxUint32, maxRelative) }
	last := w.batch.cache.lastCAS.Load()
	op := Op{
		Kind: pick(r, Get, Get, Get, Set, Set, Set, Add, Replace, Append, Prepend, Delete, Incr, Decr),
		TTL:  ttl(), VivifyTTL: ttl(), RecacheTTL: ttl(), Flags: pick(r, 0, 0, r.Uint32()),
		CAS: pick(r, 1, 2, last), NewCAS: pick(r, 1, 2, 2, last+300),
		Delta: pick(r, 1, 95, r.Uint64()), Initial: pick(r, 0, 10, r.Uint64()),
	}
	if r.IntN(2) == 0 {
		op.Modifiers = Modifier(r.Uint32()&r.Uint32()) % (2 * restoreWon)
	}
	k := r.IntN(keys)
	op.Key = fmt.Appendf(nil, "%0*d", []int{1, 16, 16, 61, MaxKeyLen}[k%5], k)
	if r.IntN(200) == 0 {
		op.Key = nil
	}
	switch n := r.IntN(100 * testdevice.Slowness()); {
	case op.Kind < Set || op.Kind > Prepend:
	case n == 0:
		op.Value = valueOf(key("large", k), pick(r, largeItem-30, 5000, maxKernelValue, w.layout.maxValue+1))
	case n%2 == 0:
		op.Value = valueOf(key("small", k), pick(r, 0, 32, 32, r.IntN(600)))
	default:
		op.Value = []byte(pick(r, "0", "9", "100", " \t+7\r\n", "5\x00x", "+", "-1", "1x", "18446744073709551615", "18446744073709551616",
			strconv.FormatUint(r.Uint64(), 10), strings.Repeat("0", longestNumber)))
	}
	return op
}

// hashOf gives few tags, so that a tag often matches under another key.
func hashOf(key []byte) uint64 {
	h := fnv.New64a()
	h.Write(key)
	hash := (h.Sum64() ^ h.Sum64()>>29) * 0x9e3779b97f4a7c15
	return hash &^ (0xffe0 << hashTagShift)
}

// launch gives each partition one lane, so that both devices must agree on the order.
func (w *twins) launch(ops []Op) error {
	w.batch.Ops, w.batch.states = ops, make([]opState, len(ops))
	var batches [2]hetm.Batch
	b := &batches[0]
	for i := range ops {
		hash, start := hashOf(ops[i].Key), len(b.Input)
		w.batch.states[i].hash = hash
		if input := encodeOp(b.Input, &w.batch, i); len(input) <= hetm.MaxInput {
			b.Input = input
			b.Calls = append(b.Calls, hetm.Call{Offset: uint32(start), Len: uint32(len(input) - start), Lane: uint16(w.layout.partitionOf(hash))})
		} else {
			break
		}
	}
	b.Quotas = []uint32{hetm.MaxOutput}
	batches[1] = *b
	for i, d := range w.devices {
		if _, err := d.Launch(&batches[i], false); err != nil {
			return err
		}
	}
	for i := range b.Calls {
		var outputs [2][]byte
		for side := range batches {
			res := &batches[side].Results[i]
			outputs[side], res.Offset = batches[side].Output[res.Offset:][:res.Len], 0
		}
		if got, want := batches[1].Results[i], b.Results[i]; got != want || !bytes.Equal(outputs[0], outputs[1]) {
			return fmt.Errorf("kind %d, modifiers %#b, key %q:\nOpenCL %+v %.60x\nGo     %+v %.60x",
				ops[i].Kind, ops[i].Modifiers, ops[i].Key, got, outputs[1], want, outputs[0])
		}
		w.note(b.Results[i], outputs[0])
	}
	return w.merge()
}

func (w *twins) note(res hetm.Result, out []byte) {
	if res.Status == hetm.Capacity {
		w.seen["capacity"]++
	}
	if len(out) > 0 {
		w.seen[fmt.Sprint("status ", out[outStatus])]++
		w.seen[fmt.Sprint("use ", out[outUse])]++
		w.seen[fmt.Sprint("moved ", out[outMoved])]++
		for bit := Stale; bit <= Unchanged; bit <<= 1 {
			w.seen[fmt.Sprint("mark ", Mark(out[outMarks])&bit)]++
		}
	}
}

// merge compares what the two wrote.
func (w *twins) merge() error {
	var written [2]map[int]string
	for side, d := range w.devices {
		var c hetm.Chunk
		if _, err := d.Seal(); err != nil {
			return err
		}
		if err := d.Fetch(&c); err != nil {
			return err
		}
		written[side] = map[int]string{}
		for _, e := range c.Entries {
			addr, n := e.Bytes()
			written[side][addr], c.Data = string(c.Data[:n]), c.Data[n:]
		}
	}
	for side := range written {
		for addr := range written[side] {
			if written[0][addr] != written[1][addr] {
				return fmt.Errorf("at %d:\nOpenCL wrote %.200x\nGo wrote     %.200x", addr, written[1][addr], written[0][addr])
			}
		}
	}
	return nil
}

// restart empties both replicas, as the cleaner would in time. Each ring starts
// near its end, so that it wraps, and one item lies in another partition's arena.
func (w *twins) restart() error {
	l := &w.layout
	image := make([]byte, l.partitions*l.partitionSize)
	var log hetm.Chunk
	add := func(addr, n int) {
		n = (n + hetm.LineSize - 1) &^ (hetm.LineSize - 1)
		log.Entries = append(log.Entries, hetm.Entry{Line: uint32(addr / hetm.LineSize), Lines: uint32(n / hetm.LineSize)})
		log.Data = append(log.Data, image[addr:addr+n]...)
	}
	start := (l.arenaSize - 4096) &^ (hetm.LineSize - 1)
	spilled := []byte("0")
	hash, it := hashOf(spilled), item{cas: 1, keyLen: 1, valueLen: 1}
	addr := l.arena((l.partitionOf(hash)+1)%l.partitions) + start - hetm.LineSize
	add(addr, copy(image[addr:], append(it.encode(nil), "05"...)))
	le.PutUint64(image[l.setAddr(l.firstSet(hash)):], slotWord(tagOf(hash), addr, it.footprint()))
	for p := range l.partitions {
		le.PutUint64(image[l.header(p)+headerHead:], uint64(start))
		le.PutUint64(image[l.header(p)+headerTail:], uint64(start-hetm.LineSize))
		add(l.header(p), headerSize+l.sets*setSize)
	}
	for _, d := range w.devices {
		if _, err := d.Validate([]*hetm.Chunk{&log}); err != nil {
			return err
		}
		if err := d.Apply(0, 0); err != nil {
			return err
		}
	}
	return nil
}

func (w *twins) compare(launches int) error {
	for i := range launches {
		if i%300 == 0 {
			if err := w.restart(); err != nil {
				return err
			}
		}
		// A few keys bring out the operations' cases, and many fill the index.
		ops := make([]Op, 16)
		for j := range ops {
			ops[j] = w.randomOp(pick(w.random, 5, 2*ways*w.layout.sets*w.layout.partitions))
		}
		w.batch.txn.now += seconds(w.random.IntN(2))
		if err := w.launch(ops); err != nil {
			return fmt.Errorf("launch %d: %w", i, err)
		}
	}
	return nil
}

func TestOpenCLKernelMatchesGo(t *testing.T) {
	l := crampedLayout()
	w := newTwins(t, l, newKernel(l))
	slowness := testdevice.Slowness()
	if err := w.compare(3000 / slowness / slowness); err != nil {
		t.Fatal(err)
	}
	want := []string{"capacity", "moved 1"}
	for _, s := range []Status{OK, NotFound, NotStored, Exists, NotNumber, TooLarge, BadKey} {
		want = append(want, fmt.Sprint("status ", uint8(s)))
	}
	for _, m := range []Mark{Stale, AlreadyWon, Won, Created, Expired, Unchanged} {
		want = append(want, fmt.Sprint("mark ", m))
	}
	for u := range vivified + 1 {
		want = append(want, fmt.Sprint("use ", uint8(u)))
	}
	for _, outcome := range want {
		if w.seen[outcome] == 0 && slowness == 1 {
			t.Errorf("no call had the outcome %q: %v", outcome, w.seen)
		}
	}
}

func TestOpenCLKernelWithAWrongConstantDiffers(t *testing.T) {
	l := crampedLayout()
	kernel := newKernel(l)
	kernel.Source = strings.Replace(kernel.Source, "#define FIRST_SET_LOAD ", "#define FIRST_SET_LOAD 1 + ", 1)
	if err := newTwins(t, l, kernel).compare(300); err == nil || !strings.Contains(err.Error(), "OpenCL {") {
		t.Errorf("got %v", err)
	}
}

func TestOclgrindFindsNothingInTheKernel(t *testing.T) {
	if report := testdevice.Oclgrind(t, "TestOpenCLKernelMatchesGo"); report != "" {
		t.Error(report)
	}
}

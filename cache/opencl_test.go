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

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// twins runs the Go kernel and the OpenCL one on the same calls.
type twins struct {
	layout  layout
	devices [2]hetm.Device
	random  *rand.Rand
	seen    map[string]int // outcomes

	moment
	lastCAS    uint64
	generation uint32
	free       [2]int // the next room in each partition
}

func smallLayout(noEvict bool) layout {
	return newLayout(&Options{Memory: 4 << 20, MaxValue: MaxInline - 10, NoEvict: noEvict}, 1)
}

func newTwins(t testing.TB, l layout, kernel *hetm.Kernel) *twins {
	w := &twins{layout: l, random: rand.New(rand.NewPCG(5, 6)), seen: map[string]int{}, moment: moment{now: firstSecond}}
	w.devices = [2]hetm.Device{emulator(t, devices.EmulatorOptions{Threads: 1}), testdevice.Real()[0].New(t)}
	for _, d := range w.devices {
		err := d.Open(hetm.Config{
			Size: l.size(), Partitions: l.Partitions, Granule: hetm.LineSize,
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

func twinKey(k int) []byte { return fmt.Appendf(nil, "%0*d", []int{1, 16, 16, 61, MaxKeyLen}[k%5], k) }

func (w *twins) randomOp(keys int) Op {
	r := w.random
	ttl := func() TTL { return pick[TTL](r, 0, 0, 0, 0, 0, 3, 40, 1000, -1, math.MaxUint32, maxRelative) }
	last := w.lastCAS
	op := Op{
		Kind: pick(r, Get, Get, Get, Set, Set, Set, Add, Replace, Delete, Incr, Decr),
		TTL:  ttl(), VivifyTTL: ttl(), RecacheTTL: ttl(), Flags: pick(r, 0, 0, r.Uint32()),
		CAS: pick(r, 1, 2, last), NewCAS: pick(r, 1, 2, 2, last+300, 1<<50),
		Delta: pick(r, 1, 95, r.Uint64()), Initial: pick(r, 0, 10, r.Uint64()),
	}
	if r.IntN(2) == 0 {
		op.Modifiers = Modifier(r.Uint32()&r.Uint32()) % restoring
	}
	k := r.IntN(keys)
	op.Key = twinKey(k)
	if r.IntN(200) == 0 {
		op.Key = nil
	}
	switch n := r.IntN(100 * testdevice.Slowness()); {
	case op.Kind < Set || op.Kind > Replace:
	case n == 0:
		op.Value = valueOf(key("large", k), pick(r, 1000, w.layout.maxValue, w.layout.maxValue+1))
	case n%2 == 0:
		op.Value = valueOf(key("small", k), pick(r, 0, 32, 32, r.IntN(600)))
	default:
		op.Value = []byte(pick(r, "0", "9", "100", " \t+7\r\n", "5\x00x", "+", "-1", "1x", "18446744073709551615", "18446744073709551616",
			strconv.FormatUint(r.Uint64(), 10), strings.Repeat("0", kernelNumber), strings.Repeat("0", kernelNumber+1)))
	}
	return op
}

// hashOf gives few tags, so that a tag often matches under another key.
func hashOf(key []byte) uint64 {
	h := fnv.New64a()
	h.Write(key)
	hash := (h.Sum64() ^ h.Sum64()>>29) * 0x9e3779b97f4a7c15
	return hash &^ ((1<<(tagBits-6) - 1) << hashTagShift)
}

// room is usually what the cache would give. Sometimes it is none, or from before
// a flush, or so much that a touch or a counter can move its item.
func (w *twins) room(op *Op, s *opState) space.Room {
	size, p := w.layout.roomFor(op, s.cas), w.layout.partitionOf(s.hash)
	room := space.Room{Addr: w.free[p], Size: int32(pick(w.random, size, size, size, size, 0, size+1024, size+1024)), Generation: w.generation}
	if w.random.IntN(50) == 0 {
		room.Generation--
	}
	w.free[p] += (int(room.Size) + hetm.LineSize - 1) &^ (hetm.LineSize - 1)
	return room
}

// launch gives each partition one lane, so that both devices must agree on the order.
func (w *twins) launch(ops []Op) error {
	var batches [2]hetm.Batch
	b := &batches[0]
	for i := range ops {
		w.lastCAS++
		s, start := opState{hash: hashOf(ops[i].Key), cas: w.lastCAS}, len(b.Input)
		s.room = w.room(&ops[i], &s)
		b.Input = appendInput(b.Input, &ops[i], &s, w.moment)
		b.Calls = append(b.Calls, hetm.Call{Offset: uint32(start), Len: uint32(len(b.Input) - start), Lane: uint16(w.layout.partitionOf(s.hash))})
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
		if c := b.Calls[i]; b.Results[i].Status == hetm.Speculative {
			if err := w.layout.verifyOutput(b.Input[c.Offset:][:c.Len], outputs[1]); err != nil {
				return err
			}
		}
		w.note(&ops[i], b.Results[i], outputs[0])
	}
	return w.merge()
}

func (w *twins) note(op *Op, res hetm.Result, out []byte) {
	if res.Status == hetm.Capacity {
		w.seen["capacity"]++
	}
	if len(out) > 0 {
		w.seen[fmt.Sprint("status ", out[outStatus])]++
		w.seen[fmt.Sprint("use ", out[outUse])]++
		for bit := Stale; bit <= Unchanged; bit <<= 1 {
			w.seen[fmt.Sprint("mark ", Mark(out[outMarks])&bit)]++
		}
	}
	if len(out) == 0 || out[outChanged] == 0 {
		return
	}
	placed, size := le.Uint32(out[outPlaced:]) > 0, le.Uint32(out[outSize:])
	for outcome, happened := range map[string]bool{
		"a resident moved":       le.Uint64(out[outMovedTo:]) != 0,
		"pages dropped":          le.Uint64(out[outDropped:]) != 0,
		"a paged item touched":   op.Kind == Get && size > MaxInline,
		"a header that grew":     placed && use(out[outUse]) < counted,
		"a value set in place":   !placed && use(out[outUse]) == overwritten,
		"a wide CAS value":       le.Uint64(out[outCAS:])>>headCASBits != 0,
		"a counter that outgrew": placed && use(out[outUse]) == counted,
	} {
		if happened {
			w.seen[outcome]++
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

// Shards have so few sets that residents move, and some have none at times.
const (
	twinSets  = 2
	fewKeys   = 5
	pagedKeys = 40
)

// restart flushes both replicas, and gives the first keys large values.
func (w *twins) restart() error {
	l := &w.layout
	image := make([]byte, l.size())
	var log hetm.Chunk
	w.generation++
	shape := newShape(w.generation, int(w.generation+1)%twinSets, twinSets, l.shards-2)
	for p := range l.Partitions {
		le.PutUint64(image[l.header(p):], uint64(shape))
		w.free[p] = l.header(p) + l.BlockSize()
	}
	for k := range pagedKeys {
		key := twinKey(k)
		hash, it := hashOf(key), item{cas: 1, bits: headPaged, keyLen: len(key), bodyLen: windowSize}
		p := l.partitionOf(hash)
		s := l.shard(p, l.shardOf(hash), shape.sets(l.shardOf(hash)))
		set := s.setAddr(s.firstIndex(tagOf(hash)))
		if way, load := freeWay((*[setSize]byte)(image[set:])); s.sets > 0 && load < ways {
			addr := w.free[p] + 4*(k%3)
			n := it.encode(image[addr:])
			copy(image[addr+n:], appendWindow(key, space.Window{Ref: space.Ref(1<<40 + k), Front: 3, Size: 100_000}))
			le.PutUint64(image[set+way*slotSize:], slotWord(tagOf(hash), addr, it.footprint()))
			w.free[p] += 5 * hetm.LineSize
		}
	}
	for p := range l.Partitions {
		for _, run := range [][2]int{{l.header(p), headerSize + twinSets*l.shards*setSize}, {l.header(p) + l.BlockSize(), pagedKeys * 5 * hetm.LineSize}} {
			log.Entries = append(log.Entries, hetm.Entry{Line: uint32(run[0] / hetm.LineSize), Lines: uint32(run[1] / hetm.LineSize)})
			log.Data = append(log.Data, image[run[0]:][:run[1]]...)
		}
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
		if i%400 == 0 {
			if err := w.restart(); err != nil {
				return err
			}
		}
		// A few keys bring out the operations' cases, and many fill the index.
		ops := make([]Op, 16)
		for j := range ops {
			ops[j] = w.randomOp(pick(w.random, fewKeys, pagedKeys, 2*ways*twinSets*w.layout.shards*w.layout.Partitions))
		}
		w.now += seconds(w.random.IntN(2))
		if err := w.launch(ops); err != nil {
			return fmt.Errorf("launch %d: %w", i, err)
		}
	}
	return nil
}

func TestOpenCLKernelMatchesGo(t *testing.T) {
	slowness := testdevice.Slowness()
	l := smallLayout(false)
	w := newTwins(t, l, newKernel(l))
	if err := w.compare(6000 / slowness / slowness); err != nil {
		t.Fatal(err)
	}
	want := []string{
		"capacity", "a resident moved", "pages dropped", "a paged item touched", "a header that grew",
		"a value set in place", "a wide CAS value", "a counter that outgrew",
	}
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

func TestOpenCLKernelKeepsRoomForAnExpiry(t *testing.T) {
	l := smallLayout(true)
	if err := newTwins(t, l, newKernel(l)).compare(1000); err != nil {
		t.Error(err)
	}
}

func TestOpenCLKernelWithAWrongConstantDiffers(t *testing.T) {
	l := smallLayout(false)
	kernel := newKernel(l)
	kernel.Source = strings.Replace(kernel.Source, "#define FIRST_SET_LOAD ", "#define FIRST_SET_LOAD 1 + ", 1)
	if err := newTwins(t, l, kernel).compare(1000); err == nil || !strings.Contains(err.Error(), "OpenCL {") {
		t.Errorf("got %v", err)
	}
}

func TestOclgrindFindsNothingInTheKernel(t *testing.T) {
	if report := testdevice.Oclgrind(t, "TestOpenCLKernelMatchesGo"); report != "" {
		t.Error(report)
	}
}

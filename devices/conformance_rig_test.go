package devices_test

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

// The region of most scenarios has four partitions.
const (
	part       = 32 << 10
	regionSize = 4 * part
	line       = hetm.LineSize
)

func smallRegion() hetm.Config {
	return hetm.Config{Size: regionSize, Partitions: 4, Granule: line, ShadowSize: 1 << 20, Kernels: kernels}
}

// rig drives a device as a region would. It panics with a breach, so that the
// suite can be run on devices that are meant to fail it.
type rig struct {
	hetm.Device
	config hetm.Config
	// effort divides the size of the larger scenarios, for a slow simulator.
	effort int
}

type breach struct{ error }

func attempt(d hetm.Device, effort int, scenario func(*rig)) (err error) {
	defer func() {
		if p := recover(); p != nil {
			b, ok := p.(breach)
			if !ok {
				panic(p)
			}
			err = b.error
		}
		if closeErr := d.Close(); err == nil {
			err = closeErr
		}
	}()
	scenario(&rig{Device: d, effort: effort})
	return nil
}

func failf(format string, args ...any) { panic(breach{fmt.Errorf(format, args...)}) }

func must(err error) {
	if err != nil {
		panic(breach{err})
	}
}

func expect[T comparable](what string, got, want T) {
	if got != want {
		failf("%s: got %v, want %v", what, got, want)
	}
}

func expectAll[T comparable](what string, got []T, want ...T) {
	if !slices.Equal(got, want) {
		failf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) open(c hetm.Config) {
	must(r.Close())
	must(r.Open(c))
	r.config = c
}

// call is a script, and where it stands in its batch.
type call struct {
	steps               []step
	lane, quota, kernel int
}

func on(lane int, steps ...step) call { return call{steps: steps, lane: lane} }

// ran is a batch after its launch.
type ran struct {
	hetm.Batch
	full bool
}

func newBatch(quotas []uint32, calls []call) *ran {
	b := &ran{Batch: hetm.Batch{Quotas: quotas, Results: make([]hetm.Result, len(calls))}}
	for _, c := range calls {
		start := len(b.Input)
		b.Input = encode(b.Input, c.steps)
		b.Calls = append(b.Calls, hetm.Call{
			Offset: uint32(start), Len: uint32(len(b.Input) - start),
			Lane: uint16(c.lane), Quota: uint16(c.quota), Kernel: uint16(c.kernel),
		})
	}
	return b
}

func (r *rig) launchWith(quotas []uint32, fresh bool, calls ...call) *ran {
	b := newBatch(quotas, calls)
	var err error
	b.full, err = r.Launch(&b.Batch, fresh)
	must(err)
	expect("results", len(b.Results), len(calls))
	clear(b.Input) // the device must have its own copy
	return b
}

func (r *rig) launch(fresh bool, calls ...call) *ran {
	return r.launchWith([]uint32{hetm.MaxOutput}, fresh, calls...)
}

// speculate launches calls that must all commit speculatively.
func (r *rig) speculate(calls ...call) *ran {
	b := r.launch(false, calls...)
	expect("speculative calls", b.count(hetm.Speculative), len(calls))
	return b
}

func (b *ran) output(i int) []byte { return b.Output[b.Results[i].Offset:][:b.Results[i].Len] }

func (b *ran) word(i int) int64 {
	expect(fmt.Sprint("bytes of output of call ", i), len(b.output(i)), 8)
	return int64(le.Uint64(b.output(i)))
}

func (b *ran) statuses() (all []hetm.Status) {
	for _, res := range b.Results {
		all = append(all, res.Status)
	}
	return all
}

func (b *ran) count(s hetm.Status) (n int) {
	for _, res := range b.Results {
		if res.Status == s {
			n++
		}
	}
	return n
}

// logged is a chunk with one line, which starts with a word.
func logged(addr int, stamp uint64, word int64) *hetm.Chunk {
	c := &hetm.Chunk{Entries: []hetm.Entry{{Line: uint32(addr / line), Lines: 1, Stamp: stamp}}, Data: make([]byte, line)}
	le.PutUint64(c.Data[addr%line:], uint64(word))
	return c
}

func (r *rig) validate(log ...*hetm.Chunk) hetm.Partitions {
	var lent []*hetm.Chunk
	for _, c := range log {
		lent = append(lent, &hetm.Chunk{Entries: slices.Clone(c.Entries), Data: bytes.Clone(c.Data)})
	}
	conflicts, err := r.Validate(lent)
	must(err)
	for _, c := range lent {
		clear(c.Entries)
		clear(c.Data)
	}
	return conflicts
}

// ship validates and applies a log, in the CPU's favour.
func (r *rig) ship(log ...*hetm.Chunk) hetm.Partitions {
	conflicts := r.validate(log...)
	must(r.Apply(conflicts, 0))
	return conflicts
}

// merge ends the round, and returns the outbox.
func (r *rig) merge() *hetm.Chunk {
	size, err := r.Seal()
	must(err)
	out := logged(0, 0, -1) // Fetch must replace this
	must(r.Fetch(out))
	expect("bytes sealed", size, len(out.Data))
	covered := 0
	for _, e := range out.Entries {
		covered += int(e.Lines) * line
	}
	expect("bytes that the outbox's entries cover", covered, len(out.Data))
	return out
}

// runs returns each entry's address and length, in order of address.
func runs(c *hetm.Chunk) (all [][2]int) {
	for _, e := range c.Entries {
		addr, n := e.Bytes()
		all = append(all, [2]int{addr, n})
	}
	slices.SortFunc(all, func(a, b [2]int) int { return a[0] - b[0] })
	return all
}

func applyChunk(replica []byte, c *hetm.Chunk) {
	data := c.Data
	for _, e := range c.Entries {
		addr, n := e.Bytes()
		data = data[copy(replica[addr:addr+n], data):]
	}
}

func (r *rig) words(addrs ...int) (all []int64) {
	for _, addr := range addrs {
		var b [8]byte
		must(r.Read(addr, b[:]))
		all = append(all, int64(le.Uint64(b[:])))
	}
	return all
}

func (r *rig) expectReplica(when string, want []byte) {
	got := make([]byte, len(want))
	must(r.Read(0, got))
	expectBytes("the replica "+when, got, want)
}

func expectBytes(what string, got, want []byte) {
	if bytes.Equal(got, want) {
		return
	}
	expect("the length of "+what, len(got), len(want))
	for i := range got {
		if got[i] != want[i] {
			failf("%s: byte %d is %d, want %d", what, i, got[i], want[i])
		}
	}
}

//go:build opencl

package opencl

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

// New returns a device that keeps within the hardware's Memory and MaxBuffer.
func New(hardware cl.Device) hetm.Pipeline {
	return &device{hardware: hardware, sizes: sizesFor(hardware)}
}

// Hardware returns what New was given, if New made the device.
func Hardware(d hetm.Device) (cl.Device, bool) {
	if ours, ok := d.(*device); ok {
		return ours.hardware, true
	}
	return cl.Device{}, false
}

type device struct {
	hardware cl.Device
	sizes    sizes
	count    struct{ toDevice, toHost, conflicts, launches, waits, workItems, widest atomic.Uint64 }
	*board   // nil while closed
}

// board is what Open makes: the device's memory, and what the host knows of it.
type board struct {
	config    hetm.Config
	bankSize  int
	slotLimit int // granules that a round may write
	readLimit int // and touch

	context                          *cl.Context
	apply, execute, commit, gatherer *cl.Kernel
	banks                            []*cl.Buffer
	frames                           [2]frame

	ledger  ledger
	backlog backlog
	cut     cut
	outbox  outbox

	// These carry over from pass to pass.
	passes      int
	firstTicket uint32 // random, since reopened memory may hold the last board's proofs
	signed      uint32 // what stateSigned will be
	turn        int
	lastChains  int // in the last pass that committed
	quiet       int // passes since one needed its commit
	forecast    forecast
	lastCall    [1 << 16]int32 // of each lane, while a batch is loaded
}

const (
	// maxBanks keeps a kernel's arguments within the 1,024 bytes that every device takes.
	maxBanks = 64
	// readsPerSlot sizes the read set by the shadow.
	readsPerSlot = 16
)

func (d *device) Limits() hetm.Limits { return d.sizes.Limits }

func (d *device) Open(c hetm.Config) error {
	defer cl.KeepSignals()()
	context, err := cl.NewContext(d.hardware)
	if err == nil {
		d.board = &board{config: c, context: context, firstTicket: rand.Uint32()}
		if err = d.prepare(); err != nil {
			_ = d.Close() // it cannot fail
		}
	}
	if err != nil {
		return fmt.Errorf("OpenCL device %s: %w", d.hardware.Name, err)
	}
	return nil
}

func (d *device) Close() error {
	if d.board != nil {
		d.context.Close()
		d.board = nil
	}
	return nil
}

func (d *device) Counters() hetm.Counters {
	c := &d.count
	return hetm.Counters{
		BytesToDevice: c.toDevice.Load(), BytesToHost: c.toHost.Load(), Conflicts: c.conflicts.Load(),
		Launches: c.launches.Load(), Waits: c.waits.Load(), WorkItems: c.workItems.Load(), Widest: c.widest.Load(),
	}
}

// allocation is a buffer to be made, and the word that it starts full of.
type allocation struct {
	buffer **cl.Buffer
	size   int
	fill   uint32
}

func lineShift(bytes int) int { return bits.TrailingZeros(uint(bytes / hetm.LineSize)) }

func (d *device) prepare() error {
	c, pool := d.config, d.sizes.pool
	d.slotLimit = min(max(1, min(c.ShadowSize, c.Size)/c.Granule), 1<<26)
	d.readLimit = max(readsPerSlot*d.slotLimit, callReads)
	d.ledger.geometry = geometry{
		lines: uint32(c.Size / hetm.LineSize), partitionLines: uint32(c.Size / c.Partitions / hetm.LineSize),
		granuleBytes: c.Granule, granuleShift: lineShift(c.Granule),
	}
	d.bankSize = 1 << (bits.Len(uint(min(d.hardware.MaxBuffer, 1<<36))|1) - 1)
	banks := (c.Size + d.bankSize - 1) / d.bankSize
	if d.bankSize < c.Granule || banks > maxBanks {
		return fmt.Errorf("a region of %d MiB does not fit %d buffers of %d bytes, the device's largest: use a smaller region",
			c.Size>>20, maxBanks, d.bankSize)
	}

	var plan []allocation
	d.banks = make([]*cl.Buffer, banks)
	for i := range d.banks {
		plan = append(plan, allocation{&d.banks[i], min(d.bankSize, c.Size-i*d.bankSize), 0})
	}
	var marks, state, links, records, buckets, locks, claimed *cl.Buffer
	plan = append(plan,
		allocation{&marks, 4 * (c.Size/c.Granule/32 + 1), 0},
		allocation{&state, 4 * stateWords, 0},
		allocation{&links, linkBytes * pool, 0},
		allocation{&records, hetm.LineSize * pool, 0},
		allocation{&buckets, 4 * (chainBuckets + callBuckets) * d.sizes.Calls, 0},
		allocation{&locks, 2 * 16 * pool, none},
		allocation{&claimed, 2 * 4 * pool, 0})
	if err := d.allocate(plan); err != nil {
		return err
	}

	// The order is that of HETM_BOARD_PARAMETERS, and then of HETM_PASS_PARAMETERS.
	var board []cl.Arg
	for _, bank := range d.banks {
		board = append(board, bank.Arg())
	}
	board = append(board, marks.Arg(), state.Arg(), cl.Ulong(c.Size/hetm.LineSize), cl.Ulong(lineShift(c.Granule)), cl.Ulong(lineShift(d.bankSize)))
	pass := []cl.Arg{links.Arg(), records.Arg(), buckets.Arg(), locks.Arg(), claimed.Arg(), cl.Ulong(pool)}
	if err := d.build(board, pass); err != nil {
		return err
	}
	return d.warm()
}

// allocate fills each buffer, since a runtime may put off finding the memory
// until its first use. For the frames, warm does that.
func (d *device) allocate(plan []allocation) (err error) {
	total := len(d.frames) * d.sizes.frameBytes()
	for _, a := range plan {
		total += a.size
	}
	if total > d.hardware.Memory {
		return fmt.Errorf("a region of %d MiB needs %d MiB of device memory, and there are %d: use a smaller region or another device",
			d.config.Size>>20, total>>20+1, d.hardware.Memory>>20)
	}
	var q *cl.Queue
	for i := range d.frames {
		f := &d.frames[i]
		if q, err = d.context.NewQueue(); err != nil {
			return err
		}
		if f.buffer, err = d.context.NewStaged(q, d.sizes.frameBytes()); err != nil {
			return err
		}
		f.queue, f.other = q, &d.frames[1-i]
	}
	for _, a := range plan {
		if *a.buffer, err = d.context.NewBuffer(a.size); err != nil {
			return err
		}
		q.Fill(*a.buffer, a.fill)
	}
	return q.Wait()
}

func (d *device) build(board, pass []cl.Arg) error {
	program, err := d.context.Build(source(len(d.banks), d.config.Kernels))
	if err != nil {
		return err
	}
	for _, k := range []struct {
		kernel **cl.Kernel
		name   string
		args   []cl.Arg
	}{
		{&d.apply, "hetm_apply", nil},
		{&d.execute, "hetm_execute", pass},
		{&d.commit, "hetm_commit", pass},
		{&d.gatherer, "hetm_gather", nil},
	} {
		if *k.kernel, err = program.Kernel(k.name); err != nil {
			return err
		}
		if err := (*k.kernel).Bind(append(board[:len(board):len(board)], k.args...)...); err != nil {
			return err
		}
	}
	return nil
}

// warm runs every kernel with a ticket that it refuses. A runtime may compile at
// the first launch, which takes longer than the region allows any call but Open.
func (d *device) warm() error {
	kernels := []*cl.Kernel{d.apply, d.execute, d.commit, d.gatherer}
	for i := range d.frames {
		f := &d.frames[i]
		clear(f.buffer.Host[:4*headerWords])
		f.queue.Send(f.buffer, 0, 4*headerWords)
		for _, k := range kernels[2*i:][:2] {
			f.queue.Run(k, 0, cl.Event{}, []cl.Arg{f.buffer.Arg(), cl.Ulong(0), cl.Ulong(1)})
		}
		if err := f.queue.Wait(); err != nil {
			return err
		}
	}
	return nil
}

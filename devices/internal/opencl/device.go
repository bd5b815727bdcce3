//go:build opencl

package opencl

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

var le = binary.LittleEndian

// New returns a device that keeps within the hardware's Memory and MaxBuffer.
func New(hardware cl.Device) hetm.Device { return &device{hardware: hardware} }

type device struct {
	hardware                    cl.Device
	toDevice, toHost, conflicts atomic.Uint64
	*board                      // nil while closed
}

// board is what Open makes: board.cl's buffers, and what the host knows of them.
type board struct {
	config    hetm.Config
	bankSize  int
	slotLimit int // of the shadow
	readLimit int // of the read list

	context  *cl.Context
	queue    *cl.Queue
	copyBack *cl.Queue // Fetch's, so that it can overlap a launch

	execute, commit, validate, apply, rollBack, seal *cl.Kernel

	banks             []*cl.Buffer
	written, batch    *cl.Buffer
	found, cut, table *cl.Buffer // hetm_validate's conflicts, cut and newest

	round    round
	cutLines int
	outbox   outbox
	launch   launch
}

const (
	// maxBanks keeps a kernel's arguments within the 1,024 bytes that every device takes.
	maxBanks = 64
	// readsPerSlot sizes the read list by the shadow.
	readsPerSlot = 16
	batchBytes   = hetm.MaxInput + hetm.MaxOutput + 4*(hetm.Lanes+1+hetm.MaxCalls+maxPassCalls*(callWords+resultWords)+headerWords)
)

func (d *device) Open(c hetm.Config) error {
	defer cl.KeepSignals()()
	context, err := cl.NewContext(d.hardware)
	if err == nil {
		d.board = &board{config: c, context: context}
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
	return hetm.Counters{BytesToDevice: d.toDevice.Load(), BytesToHost: d.toHost.Load(), Conflicts: d.conflicts.Load()}
}

// allocation is a buffer to be made, and the word that it starts full of.
type allocation struct {
	buffer **cl.Buffer
	size   int
	fill   uint32
}

func (d *device) prepare() (err error) {
	c := d.config
	d.slotLimit = max(1, min(c.ShadowSize, c.Size)/c.Granule)
	d.readLimit = max(readsPerSlot*d.slotLimit, callReads)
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
	var marks, read, shadow, reduced, reducedAt, operands, operators, links, records, buckets, locks, claimed *cl.Buffer
	shadowSize := d.slotLimit * c.Granule
	// The order is that of HETM_BOARD_PARAMETERS, and then of HETM_PASS_PARAMETERS.
	plan = append(plan,
		allocation{&marks, 4 * (c.Size/c.Granule/16 + 1), 0},
		allocation{&d.written, 4 * d.slotLimit, none},
		allocation{&read, 4 * d.readLimit, none},
		allocation{&shadow, shadowSize, 0},
		allocation{&reduced, 16 * d.slotLimit, none},
		allocation{&reducedAt, 4 * d.slotLimit, none},
		allocation{&operands, shadowSize, 0},
		allocation{&operators, shadowSize / 8, 0})
	boardBuffers := len(plan)
	plan = append(plan,
		allocation{&links, linkBytes * poolRecords, 0},
		allocation{&records, hetm.LineSize * poolRecords, 0},
		allocation{&buckets, 4 * (chainBuckets*hetm.Lanes + callBuckets*maxPassCalls), 0},
		allocation{&locks, 2 * 16 * poolRecords, none},
		allocation{&claimed, 2 * 4 * poolRecords, 0},
		allocation{&d.found, 8, 0})
	if err := d.allocate(plan); err != nil {
		return err
	}

	var args []cl.Arg
	for _, a := range plan[:boardBuffers] {
		args = append(args, (*a.buffer).Arg())
	}
	args = append(args, cl.Ulong(c.Size/hetm.LineSize), cl.Ulong(d.partitionLines()), cl.Ulong(2*d.slotLimit),
		cl.Ulong(lineShift(c.Granule)), cl.Ulong(lineShift(d.bankSize)))
	pass := []cl.Arg{d.batch.Arg(), links.Arg(), records.Arg(), buckets.Arg(), locks.Arg(), claimed.Arg()}
	if err := d.build(args, pass); err != nil {
		return err
	}
	return d.warm()
}

func lineShift(bytes int) int { return bits.TrailingZeros(uint(bytes / hetm.LineSize)) }

func (b *board) partitionLines() int { return b.config.Size / b.config.Partitions / hetm.LineSize }

// allocate fills each buffer, since a runtime may put off finding the memory
// until its first use.
func (d *device) allocate(plan []allocation) (err error) {
	total := batchBytes + d.outboxBytes(d.slotLimit, 0) + firstCutLines*(hetm.LineSize+loggedBytes+8)
	for _, a := range plan {
		total += a.size
	}
	if total > d.hardware.Memory {
		return fmt.Errorf("a region of %d MiB needs %d MiB of device memory, and there are %d: use a smaller region or another device",
			d.config.Size>>20, total>>20+1, d.hardware.Memory>>20)
	}
	if d.queue, err = d.context.NewQueue(); err != nil {
		return err
	}
	if d.copyBack, err = d.context.NewQueue(); err != nil {
		return err
	}
	for _, a := range plan {
		if *a.buffer, err = d.context.NewBuffer(a.size); err != nil {
			return err
		}
		d.queue.Fill(*a.buffer, a.fill)
	}
	if d.batch, err = d.context.NewStaged(batchBytes); err != nil {
		return err
	}
	if err := d.growOutbox(d.outboxBytes(d.slotLimit, 0)); err != nil {
		return err
	}
	return d.growCut(firstCutLines)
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
		{&d.execute, "hetm_execute", pass},
		{&d.commit, "hetm_commit", pass},
		{&d.validate, "hetm_validate", []cl.Arg{d.found.Arg()}},
		{&d.apply, "hetm_apply", []cl.Arg{d.found.Arg()}},
		{&d.rollBack, "hetm_roll_back", nil},
		{&d.seal, "hetm_seal", nil},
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

// warm runs every kernel on no work. A runtime may compile at the first launch,
// which takes longer than the region allows any call but Open.
func (d *device) warm() error {
	zero, q := cl.Ulong(0), d.queue
	clear(d.batch.Host[:4*headerWords])
	q.Send(d.batch, 0, 4*headerWords)
	q.Run(d.execute, 0, zero)
	q.Run(d.commit, 0, zero, zero)
	q.Run(d.validate, 0, d.cut.Arg(), d.table.Arg(), zero)
	q.Run(d.apply, 0, d.cut.Arg(), d.table.Arg(), zero, zero)
	q.Run(d.rollBack, 0, zero, zero, zero, zero)
	q.Run(d.seal, 0, d.outbox.buffer.Arg(), zero, zero, zero)
	return q.Finish()
}

func (d *device) send(b *cl.Buffer, from, to int) {
	d.toDevice.Add(uint64(to - from))
	d.queue.Send(b, from, to)
}

func (d *device) receive(b *cl.Buffer, at int, dst []byte) error {
	d.toHost.Add(uint64(len(dst)))
	return d.queue.Read(b, at, dst)
}

func (d *device) Read(addr int, dst []byte) error {
	if addr < 0 || addr+len(dst) > d.config.Size {
		return fmt.Errorf("reading bytes %d to %d of a region of %d", addr, addr+len(dst), d.config.Size)
	}
	for len(dst) > 0 {
		n := min(len(dst), d.bankSize-addr%d.bankSize)
		if err := d.receive(d.banks[addr/d.bankSize], addr%d.bankSize, dst[:n]); err != nil {
			return err
		}
		addr, dst = addr+n, dst[n:]
	}
	return nil
}

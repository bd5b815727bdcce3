//go:build opencl

package opencl

import (
	"slices"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

// outbox is what hetm_seal leaves for Fetch. A launch touches none of it.
type outbox struct {
	buffer       *cl.Buffer
	kept         []uint32 // lines that Apply left for the next Seal
	slots, lines int      // granules and kept lines in the buffer
	order        []uint64 // Fetch's: a first line, above its index in the buffer
}

func (b *board) outboxBytes(slots, lines int) int {
	return slots*(b.config.Granule+4) + lines*(hetm.LineSize+4)
}

// growOutbox leaves the queue idle, so that the outbox's mirror may be written.
func (d *device) growOutbox(size int) (err error) {
	o := &d.outbox
	if err := d.queue.Finish(); err != nil || o.buffer != nil && size <= len(o.buffer.Host) {
		return err
	}
	if o.buffer != nil {
		d.context.Free(o.buffer)
	}
	o.buffer, err = d.context.NewStaged(size)
	return err
}

// Seal does not wait for its kernel; Fetch does.
func (d *device) Seal() (int, error) {
	o, r := &d.outbox, d.round
	slices.Sort(o.kept)
	kept := slices.Compact(o.kept)
	d.round, o.kept, o.slots, o.lines = round{}, o.kept[:0], r.slots, len(kept)

	live := r.slots
	if r.holes {
		granules := o.buffer.Host[:4*r.slots] // the last Fetch has done with it
		if err := d.receive(d.written, 0, granules); err != nil {
			return 0, err
		}
		for ; len(granules) > 0; granules = granules[4:] {
			if le.Uint32(granules) == none {
				live--
			}
		}
	}
	if len(kept) > 0 {
		end := d.outboxBytes(o.slots, o.lines)
		if err := d.growOutbox(end); err != nil {
			return 0, err
		}
		start := end - 4*len(kept)
		for i, line := range kept {
			le.PutUint32(o.buffer.Host[start+4*i:], line)
		}
		d.send(o.buffer, start, end)
	}
	d.queue.Run(d.seal, max(r.slots, r.reads, len(kept)), o.buffer.Arg(), cl.Ulong(r.slots), cl.Ulong(r.reads), cl.Ulong(len(kept)))
	return live*d.config.Granule + len(kept)*hetm.LineSize, d.queue.Mark()
}

// Fetch takes the outbox in one transfer, and joins neighbours.
func (d *device) Fetch(dst *hetm.Chunk) error {
	o, granule := &d.outbox, d.config.Granule
	raw := o.buffer.Host[:d.outboxBytes(o.slots, o.lines)]
	d.toHost.Add(uint64(len(raw)))
	if err := d.copyBack.ReadAfter(d.queue, o.buffer, 0, raw); err != nil {
		return err
	}
	numbers := raw[len(raw)-4*(o.slots+o.lines):]
	o.order = o.order[:0]
	for i := range o.slots + o.lines {
		if n := le.Uint32(numbers[4*i:]); i >= o.slots {
			o.order = append(o.order, uint64(n)<<32|uint64(i))
		} else if n != none {
			o.order = append(o.order, uint64(n)<<(32+lineShift(granule))|uint64(i))
		}
	}
	slices.Sort(o.order)

	dst.Entries, dst.Data = dst.Entries[:0], dst.Data[:0]
	for _, key := range o.order {
		line, i := uint32(key>>32), int(uint32(key))
		at, size := i*granule, granule
		if i >= o.slots {
			at, size = o.slots*granule+(i-o.slots)*hetm.LineSize, hetm.LineSize
		}
		if n := len(dst.Entries); n == 0 || dst.Entries[n-1].Line+dst.Entries[n-1].Lines != line {
			dst.Entries = append(dst.Entries, hetm.Entry{Line: line})
		}
		dst.Entries[len(dst.Entries)-1].Lines += uint32(size / hetm.LineSize)
		dst.Data = append(dst.Data, raw[at:at+size]...)
	}
	return nil
}

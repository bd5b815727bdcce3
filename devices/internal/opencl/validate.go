//go:build opencl

package opencl

import (
	"fmt"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

// round is the host's account of the device's speculative work.
type round struct {
	slots, reads int // the lengths of the two lists
	touched      hetm.Partitions
	holes        bool // some slots may have been rolled back
}

// firstCutLines is the largest cut that needs no allocation.
const firstCutLines = 1 << 13

// growCut makes room for a cut of n lines. It leaves the queue idle, so that the
// last cut's bytes may be overwritten.
func (d *device) growCut(n int) (err error) {
	const lineBytes = hetm.LineSize + loggedBytes
	if err := d.queue.Finish(); err != nil || d.cut != nil && n*lineBytes <= len(d.cut.Host) {
		return err
	}
	if d.cut != nil {
		d.context.Free(d.cut)
		d.context.Free(d.table)
		n = max(n, min(n+n/2, d.hardware.MaxBuffer/lineBytes))
	}
	if d.cut, err = d.context.NewStaged(n * lineBytes); err != nil {
		return err
	}
	if d.table, err = d.context.NewBuffer(2 * 4 * n); err != nil {
		return err
	}
	d.queue.Fill(d.table, none)
	return nil
}

// Validate sends the whole cut in one transfer.
func (d *device) Validate(log []*hetm.Chunk) (hetm.Partitions, error) {
	n := 0
	for _, c := range log {
		n += len(c.Data) / hetm.LineSize
	}
	if d.cutLines = n; n == 0 {
		return 0, nil
	}
	if err := d.growCut(n); err != nil {
		return 0, err
	}
	data, logged := d.cut.Host[:0], d.logged()[:0]
	for _, c := range log {
		data = append(data, c.Data...)
		for _, e := range c.Entries {
			if addr, size := e.Bytes(); addr+size > d.config.Size {
				return 0, fmt.Errorf("a log entry covers bytes %d to %d of a region of %d", addr, addr+size, d.config.Size)
			}
			for i := range e.Lines {
				logged = le.AppendUint64(le.AppendUint64(logged, uint64(e.Line+i)), e.Stamp)
			}
		}
	}
	if len(data) != n*hetm.LineSize || len(logged) != n*loggedBytes {
		return 0, fmt.Errorf("a log has %d bytes for entries that cover %d lines", len(data), len(logged)/loggedBytes)
	}
	d.send(d.cut, 0, len(data)+len(logged))
	d.queue.Run(d.validate, n, d.cut.Arg(), d.table.Arg(), cl.Ulong(n))
	if d.round.touched == 0 {
		return 0, nil // no bit is set, so there is no answer to wait for
	}
	var found [8]byte
	err := d.receive(d.found, 0, found[:])
	return hetm.Partitions(le.Uint64(found[:])), err
}

// logged returns the hetm_logged of each line of the cut.
func (b *board) logged() []byte {
	return b.cut.Host[b.cutLines*hetm.LineSize:][:b.cutLines*loggedBytes]
}

// Apply does not wait: whatever follows it is queued behind it.
func (d *device) Apply(discard, keep hetm.Partitions) error {
	if r := &d.round; r.touched&discard != 0 {
		r.touched, r.holes = r.touched&^discard, true
		d.queue.Run(d.rollBack, max(r.slots, r.reads), cl.Ulong(r.slots), cl.Ulong(r.reads), cl.Ulong(discard), cl.Ulong(r.touched))
		if r.touched == 0 {
			*r = round{} // no Seal follows a round that lost everything
		}
	}
	if keep != 0 {
		for logged := d.logged(); len(logged) > 0; logged = logged[loggedBytes:] {
			if line := le.Uint32(logged); keep>>(int(line)/d.partitionLines())&1 != 0 {
				d.outbox.kept = append(d.outbox.kept, line)
			}
		}
	}
	if n := d.cutLines; n > 0 {
		d.queue.Run(d.apply, 2*n, d.cut.Arg(), d.table.Arg(), cl.Ulong(n), cl.Ulong(keep))
		d.cutLines = 0
	}
	return d.queue.Flush()
}

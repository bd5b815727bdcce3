//go:build opencl

package opencl

import (
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

// cut is the log between Validate and Apply. Its bytes are in the backlog's store.
type cut struct {
	entries []hetm.Entry
	at      int
}

// outbox is what Seal leaves for Fetch. A launch touches none of it.
type outbox struct {
	hetm.Chunk
	kept    []uint32 // lines that Apply left for the next Seal
	written []uint64
}

// Validate needs only the ledger, so the CPU's pause never waits for the bus.
func (d *device) Validate(log []*hetm.Chunk) (conflicts hetm.Partitions, err error) {
	for _, c := range log {
		covered := 0
		for _, e := range c.Entries {
			addr, size := e.Bytes()
			if covered += size; addr+size > d.config.Size {
				return 0, fmt.Errorf("a log entry covers bytes %d to %d of a region of %d", addr, addr+size, d.config.Size)
			}
		}
		if covered != len(c.Data) {
			return 0, fmt.Errorf("a log has %d bytes for entries that cover %d", len(c.Data), covered)
		}
	}
	d.cut = cut{d.cut.entries[:0], len(d.backlog.bytes)}
	for _, c := range log {
		d.cut.entries = append(d.cut.entries, c.Entries...)
		d.backlog.store(c.Data)
	}
	if l := &d.ledger; l.touched != 0 {
		for _, e := range d.cut.entries {
			for line := e.Line; line < e.Line+e.Lines; line++ {
				if g := l.find(line); g != nil && g.read {
					conflicts |= l.partition(line)
				}
			}
		}
	}
	return conflicts, nil
}

// Apply leaves its work in the backlog, unless that has grown too large for a pass.
func (d *device) Apply(discard, keep hetm.Partitions) error {
	l, b := &d.ledger, &d.backlog
	if b.step++; l.touched&discard != 0 {
		l.rollBack(discard, b)
		b.step++
	}
	at := d.cut.at
	for _, e := range d.cut.entries {
		for line := e.Line; line < e.Line+e.Lines; line, at = line+1, at+hetm.LineSize {
			if keep != 0 && l.partition(line)&keep != 0 {
				d.outbox.kept = append(d.outbox.kept, line)
			} else if b.put(line, e.Stamp, at) && len(l.sums) > 0 {
				l.rebase(line, b.line(at))
			}
		}
	}
	d.cut.entries = d.cut.entries[:0]
	return d.trimBacklog()
}

// Seal goes to the device only for kept lines that the round has not written.
func (d *device) Seal() (int, error) {
	o, l := &d.outbox, &d.ledger
	slices.Sort(o.kept)
	kept := slices.DeleteFunc(slices.Compact(o.kept), func(line uint32) bool {
		g := l.find(line)
		return g != nil && g.slot >= 0
	})
	after := l.after
	o.Entries, o.Data, o.kept, o.written = o.Entries[:0], o.Data[:0], o.kept[:0], l.seal(o.written[:0], &d.backlog)
	for _, w := range o.written {
		o.add(uint32(w>>32), after[int(uint32(w))*l.granuleBytes:][:l.granuleBytes])
	}
	for lines := range slices.Chunk(kept, d.sizes.backlog) {
		bytes, err := d.gather(lines)
		if err != nil {
			return 0, err
		}
		for i, line := range lines {
			o.add(line, bytes[i*hetm.LineSize:][:hetm.LineSize])
		}
	}
	return len(o.Data), nil
}

// add joins neighbours.
func (o *outbox) add(line uint32, bytes []byte) {
	if n := len(o.Entries); n == 0 || o.Entries[n-1].Line+o.Entries[n-1].Lines != line {
		o.Entries = append(o.Entries, hetm.Entry{Line: line})
	}
	o.Entries[len(o.Entries)-1].Lines += uint32(len(bytes) / hetm.LineSize)
	o.Data = append(o.Data, bytes...)
}

func (d *device) Fetch(dst *hetm.Chunk) error {
	dst.Entries, dst.Data = append(dst.Entries[:0], d.outbox.Entries...), append(dst.Data[:0], d.outbox.Data...)
	return nil
}

func (d *device) Read(addr int, dst []byte) error {
	if addr < 0 || addr+len(dst) > d.config.Size {
		return fmt.Errorf("reading bytes %d to %d of a region of %d", addr, addr+len(dst), d.config.Size)
	}
	if err := d.drainBacklog(); err != nil {
		return err
	}
	for f := &d.frames[0]; len(dst) > 0; {
		staged := f.buffer.Host[:min(len(dst), d.bankSize-addr%d.bankSize, d.sizes.Output)]
		d.receive(f, d.banks[addr/d.bankSize], addr%d.bankSize, staged)
		if err := d.wait(f); err != nil {
			return err
		}
		addr, dst = addr+len(staged), dst[copy(dst, staged):]
	}
	return nil
}

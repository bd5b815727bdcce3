package hetm

import (
	"bytes"
	"fmt"
	"runtime"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// Bytes returns the host replica's own bytes, for use outside any transaction.
// Read them only while nothing can change them. Write them only while no
// transaction can reach them or their lines: after [Region.Privatize], if any
// ever could, and before [Region.Filled]. A merge brings back whole granules, so
// no kernel may write in one that has a fill which the device lacks.
//
// After Close they are zeros that belong to nobody, for as long as the Region is
// referred to. The slice must not outlast that.
func (r *Region) Bytes(addr, n int) []byte {
	if addr < 0 || n < 0 || n > len(r.replica)-addr {
		panic(badAccess{addr, n, len(r.replica)})
	}
	return r.replica[addr : addr+n : addr+n]
}

// Privatize takes bytes out of the reach of transactions. Call it, outside any
// transaction, once the commit that removed the last pointer to them is final. A
// transaction that still holds their address then aborts when it touches them,
// and any that had written them has been undone. It pauses no worker.
func (r *Region) Privatize(addr, n int) {
	if len(r.Bytes(addr, n)) == 0 {
		return
	}
	lines, o := txset.SpanOf(addr, n), &r.outsider
	o.Lock()
	defer o.Unlock()
	for line, polls := lines.First, 0; line <= lines.Last; {
		orec := r.orecs.of(line)
		old := orec.Load()
		if old >= lockedBit {
			if polls++; polls > lockPolls {
				runtime.Gosched()
			}
			continue
		}
		// Each orec gets a version that nobody can have met yet. One that was in a
		// snapshot would hide a commit to another line of the same orec.
		o.time = max(o.time, old>>writerBits) + 1
		version := o.time<<writerBits | outsider
		if r.opts.Guest == TL2 {
			version = r.versionAt(r.sharedClock.Add(1), 0)
		}
		if orec.CompareAndSwap(old, version) {
			line++
		}
	}
	mem.StoreFence()
}

// Filled says that bytes were written through [Region.Bytes]. Call it before the
// commit that makes them reachable, and also if none will. It never waits, and may
// be called inside a transaction.
//
// If forKernels, the device has them before any later batch. Otherwise no kernel
// may read them, and they cost the device nothing until [Region.Check].
func (r *Region) Filled(addr, n int, forKernels bool) {
	switch l := &r.logs; {
	case len(r.Bytes(addr, n)) == 0:
	case !l.on():
		if !r.filled.Load() {
			r.filled.Store(true)
		}
	case forKernels:
		l.stale.mark(txset.SpanOf(addr, n))
	default:
		l.unsent.mark(txset.SpanOf(addr, n))
	}
}

// Release zeroes bytes that could be filled, and gives their memory back to the
// system: the host's now, and soon that of a device which is a [Releaser]. They
// may be used again at once, though no kernel may count on the zeros. addr and n
// are multiples of 4096.
func (r *Region) Release(addr, n int) {
	if addr%pageSize != 0 || n%pageSize != 0 {
		panic(fmt.Sprintf("hetm: Release of %d bytes at address %d: use multiples of %d", n, addr, pageSize))
	}
	if len(r.Bytes(addr, n)) == 0 {
		return
	}
	mem.Release(r.replica, addr, n)
	if l := &r.logs; l.on() {
		l.unsent.mark(txset.SpanOf(addr, n))
		l.released.mark(txset.SpanOf(addr, n))
		r.Wake()
	}
}

// Releaser is a Device that can give memory back.
type Releaser interface {
	Device
	// Release zeroes whole pages of the replica. It is called between rounds.
	Release(addr, n int) error
}

// releaseStep is how much the driver releases between two rounds.
const releaseStep = 4 << 20

var zeroBlock [blockSize]byte

// release passes some of the host's releases on to the device.
func (d *driver) release() error {
	l := &d.region.logs
	ranges, all := l.released.claim(nil, releaseStep)
	if !all {
		d.signal()
	}
	device, ok := d.device.(Releaser)
	if !ok {
		return nil
	}
	// Older writes would bring the pages back if they came later.
	d.cut()
	if err := d.ship(d.cpuWins); err != nil {
		return err
	}
	l.peeking.Store(true)
	for _, e := range ranges {
		addr, n := e.Bytes()
		if err := d.call(func() error { return device.Release(addr, n) }); err != nil {
			return err
		}
		// What is not zero on the host was written since, and the device needs it again.
		for end := addr + n; addr < end; addr += blockSize {
			if !bytes.Equal(d.region.Bytes(addr, blockSize), zeroBlock[:]) {
				l.stale.mark(txset.SpanOf(addr, blockSize))
			}
		}
	}
	// A running transaction may have made a block look empty. Once it has ended,
	// its writes are logged or marked.
	d.pause()
	d.setPhase(l.phase.Load())
	d.resume()
	return nil
}

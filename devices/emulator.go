package devices

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
)

// Guest names a guest TM of the emulator.
type Guest string

// The emulator's guests.
const (
	PRSTM Guest = "prstm" // versioned locks; a thread's fixed priority settles lock conflicts
	Redux Guest = "redux" // commits in batch order; Bloom signatures find conflicts
)

// EmulatorOptions configures the emulator. The zero value works.
type EmulatorOptions struct {
	// Guest is PRSTM by default.
	Guest Guest
	// Threads is how many kernel threads run a batch, up to 256. By default it
	// is one for each 128 calls, up to half of GOMAXPROCS.
	Threads int
	// Bus is free by default; see PCIe.
	Bus Bus
}

const maxThreads = 256

// NewEmulator returns a device that runs kernels' Go functions.
func NewEmulator(o EmulatorOptions) (hetm.Device, error) {
	o.Guest = cmp.Or(o.Guest, PRSTM)
	switch {
	case o.Guest != PRSTM && o.Guest != Redux:
		return nil, fmt.Errorf("unknown device guest %q: use prstm or redux", o.Guest)
	case o.Threads < 0 || o.Threads > maxThreads:
		return nil, fmt.Errorf("%d kernel threads: use 1 to %d", o.Threads, maxThreads)
	case o.Bus.Latency < 0 || o.Bus.Launch < 0 || o.Bus.Bandwidth < 0:
		return nil, fmt.Errorf("bus %+v: no cost may be negative", o.Bus)
	}
	e := &emulator{opts: o, cores: runtime.GOMAXPROCS(0)}
	e.link.Bus = o.Bus
	return e, nil
}

type emulator struct {
	cores     int // GOMAXPROCS when it was made
	opts      EmulatorOptions
	link      link
	conflicts atomic.Uint64
	life      sync.RWMutex // calls share it; Open and Close take it
	*board                 // nil while closed
}

var errNotOpen = errors.New("emulated device: not open")

// acquire keeps the board from being closed. Unless it fails, the caller
// releases e.life.
func (e *emulator) acquire() error {
	if e.life.RLock(); e.board == nil {
		e.life.RUnlock()
		return errNotOpen
	}
	return nil
}

// board is the device's own memory. Nothing in it points to the host's.
type board struct {
	kernels []*hetm.Kernel
	replica []byte
	view    hetm.View
	tracker tracker
	threads []*thread
	guest   guest
	launch  launch
	log     hetm.Chunk // the cut between Validate and Apply
	stamps  stampTable
	kept    []hetm.Entry // lines that Apply left for Seal
	outbox  hetm.Chunk
}

func (e *emulator) Open(c hetm.Config) error {
	e.life.Lock()
	defer e.life.Unlock()
	if e.board != nil {
		return errors.New("emulated device: already open: give each region a device of its own")
	}
	replica, err := mem.Map(c.Size)
	if err != nil {
		return fmt.Errorf("emulated device: %w", err)
	}
	b := &board{kernels: c.Kernels, replica: replica, view: hetm.NewView(replica)}
	n := cmp.Or(e.opts.Threads, min(max(1, e.cores/2), 8))
	b.tracker.init(replica, c, n)
	for id := range n {
		b.threads = append(b.threads, &thread{id: id, board: b, shadow: &b.tracker.shadows[id]})
	}
	if e.opts.Guest == Redux {
		b.guest = newRedux(b)
	} else {
		b.guest = newPRSTM(b, c.Partitions)
	}
	e.board = b
	return nil
}

func (e *emulator) Close() error {
	e.life.Lock()
	defer e.life.Unlock()
	if e.board == nil {
		return nil
	}
	replica := e.replica
	e.board = nil
	return mem.Unmap(replica)
}

func (e *emulator) Counters() hetm.Counters {
	return hetm.Counters{
		BytesToDevice: e.link.toDevice.Load(),
		BytesToHost:   e.link.toHost.Load(),
		Conflicts:     e.conflicts.Load(),
	}
}

func (e *emulator) Read(addr int, dst []byte) error {
	if err := e.acquire(); err != nil {
		return err
	}
	defer e.life.RUnlock()
	e.link.receive(copy(dst, e.replica[addr:]))
	return nil
}

func (e *emulator) Release(addr, n int) error {
	if err := e.acquire(); err != nil {
		return err
	}
	defer e.life.RUnlock()
	mem.Release(e.replica, addr, n)
	return nil
}

// Sizes of the structures that cross the bus.
const (
	entryBytes  = 16
	callBytes   = 16
	resultBytes = 24
)

func chunkBytes(c *hetm.Chunk) int { return entryBytes*len(c.Entries) + len(c.Data) }

func (e *emulator) Seal() (int, error) {
	if err := e.acquire(); err != nil {
		return 0, err
	}
	defer e.life.RUnlock()
	e.link.launch()
	out := &e.outbox
	out.Entries, out.Data = out.Entries[:0], out.Data[:0]
	for i, entry := range e.kept {
		e.prefetchAhead(e.kept, i)
		addr, n := entry.Bytes()
		addLines(out, entry.Line, e.replica[addr:addr+n])
	}
	e.kept = e.kept[:0]
	e.tracker.seal(out)
	return len(out.Data), nil
}

func (e *emulator) Fetch(dst *hetm.Chunk) error {
	if err := e.acquire(); err != nil {
		return err
	}
	defer e.life.RUnlock()
	dst.Entries = append(dst.Entries[:0], e.outbox.Entries...)
	dst.Data = append(dst.Data[:0], e.outbox.Data...)
	e.link.receive(chunkBytes(dst))
	return nil
}

// prefetchAhead warms entries that a loop now at i will reach soon.
func (b *board) prefetchAhead(entries []hetm.Entry, i int) {
	h := &b.tracker.hints
	h.Ahead(i, len(entries), func(j int) { mem.Hint(h, b.replica, int(entries[j].Line)*hetm.LineSize) })
}

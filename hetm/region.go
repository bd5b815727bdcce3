package hetm

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/rtm"
)

const pageSize = 4096

// ErrClosed reports the use of a region after Close.
var ErrClosed = errors.New("hetm: the region is closed")

// Region is a transactional memory, zeroed at first. It is safe for concurrent use.
type Region struct {
	opts           Options
	hardware       rtm.Unit // under TSX
	mapped         []byte
	replica        []byte // the host's
	partitionLines uint32
	orecs          *orecTable
	view           View
	driver         atomic.Pointer[driver] // nil until Attach
	filled         atomic.Bool            // Filled was called before Attach
	closed         atomic.Bool

	// Guarded by the gate.
	origin uint64 // the time of version 0
	floor  uint64 // of the workers' clocks

	_     [LineSize]byte
	terms atomic.Pointer[terms] // nil unless the open round binds the CPU
	logs  logs
	_     [LineSize]byte
	gate  gate
	alone serial // belongs to the owner of the pause

	lifeMu    sync.Mutex // held through Attach and Close
	workersMu sync.Mutex // held through NewWorker
	outsider  struct {
		sync.Mutex
		time uint64 // since the origin
	}

	_           [LineSize]byte
	sharedClock atomic.Uint64 // TL2's
	_           [LineSize]byte

	conflicts, capacity, disturbed, serials, discarded atomic.Uint64
}

// NewRegion maps a region. Its size is a multiple of Options.Partitions times
// 4096, or times Options.Granule if that is larger.
func NewRegion(size int64, o Options) (*Region, error) {
	o, err := o.resolve(size)
	if err != nil {
		return nil, err
	}
	var hardware rtm.Unit
	if o.Guest == TSX {
		if hardware, err = rtm.Open(); err != nil {
			return nil, fmt.Errorf("the CPU's transactional memory cannot be tsx: %w: use mcrt, tinystm or tl2", err)
		}
	}
	mapped, err := mem.Map(int(size) + serialUndoSize)
	if err != nil {
		return nil, err
	}
	r := &Region{
		opts:           o,
		hardware:       hardware,
		mapped:         mapped,
		replica:        mapped[:size:size],
		partitionLines: uint32(size / LineSize / int64(o.Partitions)),
	}
	r.orecs = newOrecTable(o.Partitions, r.partitionLines, runtime.GOMAXPROCS(0))
	if hardware != nil {
		clear(r.orecs.orecs) // touched now, for the reason in newTSX
	}
	if r.view = NewView(r.replica); runtime.GOMAXPROCS(0) > 1 {
		r.view.memory.orecs = r.orecs
	}
	r.logs.init(r)
	r.gate.init()
	r.alone.init(r, mapped[size:])
	return r, nil
}

// View returns a view of the host's replica.
func (r *Region) View() View { return r.view }

// Attach opens the device and starts running rounds with the batches that
// feeder supplies. It is called at most once, before any transaction runs. The
// region closes the device.
func (r *Region) Attach(device Device, kernels []*Kernel, feeder Feeder) error {
	r.lifeMu.Lock()
	defer r.lifeMu.Unlock()
	if r.closed.Load() {
		return ErrClosed
	}
	r.gate.pause()
	defer r.gate.reopen()
	written := func(w *Worker) bool { return w.clock != 0 }
	if r.driver.Load() != nil || r.filled.Load() || slices.ContainsFunc(r.gate.all(), written) {
		return errors.New("hetm: attach one device, before the first transaction")
	}
	d := newDriver(r, device, feeder, Config{
		Size:       len(r.replica),
		Partitions: r.opts.Partitions,
		Granule:    r.opts.Granule,
		ShadowSize: r.opts.ShadowSize,
		Kernels:    kernels,
	})
	if err := device.Open(d.config); err != nil {
		return err
	}
	r.logs.attach(d.logFilling)
	r.driver.Store(d)
	d.setUp(true)
	go d.run()
	return nil
}

// Wake says that the feeder has work, or soon will. A device that is behind
// catches up, unless the CPU outruns it.
func (r *Region) Wake() {
	if d := r.driver.Load(); d != nil {
		d.signal()
	}
}

// Lag is how many bytes a batch would have to wait for in a bulk copy. It is 0
// unless the CPU has written more than its logs hold since the device last caught up.
func (r *Region) Lag() int64 {
	if r.logs.phase.Load() != logging {
		return max(r.logs.stale.bytes(), blockSize)
	}
	return r.logs.stale.bytes()
}

func (r *Region) behind() bool { return r.Lag() > 0 }

// Check brings the device up to date and compares the replicas byte by byte,
// holding the CPU still for each 128 KiB. Without a device it returns nil. Bytes
// that are being filled meanwhile count as a difference.
func (r *Region) Check() error {
	var err error
	if d := r.driver.Load(); d != nil {
		err = d.requestCheck()
	}
	if r.closed.Load() {
		return ErrClosed
	}
	return err
}

// Close ends the open round, waits for running transactions, and frees both
// replicas. Every later transaction meets ErrClosed. It must not be called from
// a transaction or a Feeder.
func (r *Region) Close() error {
	r.lifeMu.Lock()
	defer r.lifeMu.Unlock()
	if r.closed.Swap(true) {
		return nil
	}
	var err error
	if d := r.driver.Load(); d != nil {
		err = d.close()
	}
	r.gate.shut()
	return errors.Join(err, mem.Retire(r.mapped, r.view.memory))
}

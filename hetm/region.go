package hetm

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
)

const pageSize = 4096

// Region is a transactional memory, zeroed at first. It is safe for concurrent use.
type Region struct {
	opts           Options
	mapped         []byte
	replica        []byte // the host's
	partitionLines uint32
	orecs          *orecTable
	driver         atomic.Pointer[driver] // nil until Attach
	terms          atomic.Pointer[terms]  // nil unless the open round binds the CPU
	logs           logs

	workersMu sync.Mutex
	workers   []*Worker

	_     [LineSize]byte
	gate  gate
	alone serial // used only while the gate is paused
	_     [LineSize]byte
	clock atomic.Uint64 // the timestamp of the latest CPU commit
	_     [LineSize]byte

	conflicts, capacity, serials, discarded atomic.Uint64
}

// NewRegion maps a region. Its size is a multiple of Options.Partitions times
// 4096, or times Options.Granule if that is larger.
func NewRegion(size int64, o Options) (*Region, error) {
	o, err := o.resolve(size)
	if err != nil {
		return nil, err
	}
	mapped, err := mem.Map(int(size) + serialUndoSize)
	if err != nil {
		return nil, err
	}
	r := &Region{
		opts:           o,
		mapped:         mapped,
		replica:        mapped[:size:size],
		partitionLines: uint32(size / LineSize / int64(o.Partitions)),
		orecs:          new(orecTable),
	}
	r.gate.init()
	r.alone.init(r, mapped[size:])
	return r, nil
}

// View returns a view of the host's replica.
func (r *Region) View() View { return View{r.replica} }

// Attach opens the device and starts running rounds with the batches that
// feeder supplies. It is called at most once, before any transaction runs. The
// region closes the device.
func (r *Region) Attach(device Device, kernels []*Kernel, feeder Feeder) error {
	if r.driver.Load() != nil || r.clock.Load() != 0 {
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
	r.logs.init(r, d.logFilling)
	r.driver.Store(d)
	d.setUp(true)
	go d.run()
	return nil
}

// Wake says that the feeder has work, or soon will. A device that is behind
// catches up.
func (r *Region) Wake() {
	if d := r.driver.Load(); d != nil {
		d.signal()
	}
}

// Lag is how many bytes a batch would have to wait for in a bulk copy. It is 0
// unless the CPU has written more than its logs hold since the device last caught up.
func (r *Region) Lag() int64 { return r.logs.stale.count.Load() * blockSize }

func (r *Region) behind() bool { return r.Lag() > 0 }

// Check brings the device up to date and compares the replicas byte by byte,
// holding the CPU still meanwhile. Without a device it returns nil.
func (r *Region) Check() error {
	if d := r.driver.Load(); d != nil {
		return d.requestCheck()
	}
	return nil
}

// Close releases both replicas. No transaction may be running or waiting.
func (r *Region) Close() error {
	if r.replica == nil {
		return nil
	}
	var err error
	if d := r.driver.Load(); d != nil {
		err = d.close()
	}
	err = errors.Join(err, mem.Unmap(r.mapped))
	r.replica = nil
	return err
}

package devicecheck

import (
	"errors"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

var idle = &hetm.Kernel{
	Func:   func(_ hetm.Tx, _, out []byte) ([]byte, error) { return out, nil },
	Name:   "idle",
	Source: "int idle(hetm_tx *tx, global const uchar *in, uint len) { return HETM_COMMIT; }",
}

// measureBus drives the device without a region. Its rates include the copy to
// or from staging memory, which every transfer pays.
func (c *checker) measureBus() (err error) {
	const size = 8 << 20
	d, err := c.NewDevice()
	if err != nil {
		return err
	}
	err = d.Open(hetm.Config{Size: size, Partitions: 1, Granule: hetm.LineSize, ShadowSize: 64 << 10, Kernels: []*hetm.Kernel{idle}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	_, wide := d.(hetm.Pipeline)
	b := &hetm.Batch{Wide: wide, Calls: make([]hetm.Call, 1), Results: make([]hetm.Result, 1), Quotas: []uint32{0}}
	launch := func() error {
		_, err := d.Launch(b, true)
		return err
	}
	bytes := make([]byte, size)
	empty, err := c.median(launch)
	if err != nil {
		return err
	}
	b.Input = bytes[:min(size, limitsOf(d).Input)]
	up, err := c.median(launch)
	if err != nil {
		return err
	}
	down, err := c.median(func() error { return d.Read(0, bytes) })
	if err != nil {
		return err
	}
	c.print("launch", "%.1f us from starting an empty batch to having its result", empty.Seconds()*1e6)
	c.print("bus", "%.1f GB/s to the device in transfers of %d KiB, %.1f GB/s back in %d KiB",
		float64(len(b.Input))/float64(up), len(b.Input)>>10, size/float64(down), size>>10)
	return nil
}

// median times a step for the length of a sample.
func (c *checker) median(step func() error) (time.Duration, error) {
	var times []time.Duration
	for began := time.Now(); len(times) < 5 || time.Since(began) < c.Sample; {
		start := time.Now()
		if err := step(); err != nil {
			return 0, err
		}
		times = append(times, max(time.Since(start), 1))
	}
	slices.Sort(times)
	return times[len(times)/2], nil
}

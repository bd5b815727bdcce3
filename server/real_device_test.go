package server

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// witness notes whether a device has committed a read, and had a write merged.
type witness struct {
	hetm.Device
	read, wrote atomic.Bool
}

func (w *witness) Launch(b *hetm.Batch, fresh bool) (bool, error) {
	full, err := w.Device.Launch(b, fresh)
	if slices.ContainsFunc(b.Results, func(r hetm.Result) bool { return r.Status == hetm.Committed }) {
		w.read.Store(true)
	}
	return full, err
}

func (w *witness) Fetch(dst *hetm.Chunk) error {
	err := w.Device.Fetch(dst)
	if len(dst.Data) > 0 {
		w.wrote.Store(true)
	}
	return err
}

// eachRealDevice runs test on each device of this build that is not emulated,
// which must commit both reads and writes in it.
func eachRealDevice(t *testing.T, mode dispatch.Mode, test func(t *testing.T, o cache.Options)) {
	for _, device := range testdevice.Real() {
		t.Run(device.Name, func(t *testing.T) {
			w := &witness{Device: device.New(t)}
			test(t, cache.Options{Dispatch: dispatch.Options{Device: w, Mode: mode}})
			if !w.read.Load() || !w.wrote.Load() {
				t.Errorf("the device committed reads: %v, and writes: %v", w.read.Load(), w.wrote.Load())
			}
		})
	}
}

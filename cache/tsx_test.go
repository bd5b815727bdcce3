package cache

import (
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/rtm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func TestHistoriesAreLinearizableInHardware(t *testing.T) {
	if _, err := rtm.Open(); err != nil {
		t.Skip(err)
	}
	for _, policy := range []hetm.Policy{hetm.FavorCPU, hetm.FavorDevice, hetm.MostCommits} {
		t.Run(string(policy), func(t *testing.T) {
			device := faulty.Wrap(emulator(t, devices.EmulatorOptions{Threads: 3}))
			device.Jitter(1)
			c := open(t, Options{
				Memory:   4 << 20,
				Region:   hetm.Options{Guest: hetm.TSX, Policy: policy},
				Dispatch: dispatch.Options{Device: device, Mode: dispatch.Shared, Workers: 3, MinBatch: 1},
			})
			untilShown(t, c, func(s Stats) bool {
				return s.Region.HardwareCommits > 0 && s.Region.RoundsAborted > 0 && s.Dispatch.DeviceCommits > 0
			})
		})
	}
}

package hetm

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/hetmcached/hetmcached/internal/txset"
)

var errOutrun = errors.New("hetm: the CPU writes faster than the device can catch up: check again under less load")

// compare returns how the replicas differ, and whether the device failed. It
// pauses the CPU for one step at a time.
func (d *driver) compare() (difference, err error) {
	defer d.publish()
	l, buf := &d.region.logs, make([]byte, lastStep)
	for addr := 0; addr < d.config.Size; addr += len(buf) {
		host := d.region.replica[addr:min(addr+len(buf), d.config.Size)]
		device := buf[:len(host)]
		l.unsent.moveTo(&l.stale, txset.SpanOf(addr, len(host)))
		if ok, err := d.lastCut(); err != nil {
			return nil, err
		} else if !ok {
			return errOutrun, nil
		}
		if err := d.ship(d.cpuWins); err != nil {
			return nil, err
		}
		if err := d.call(func() error { return d.device.Read(addr, device) }); err != nil {
			return nil, err
		}
		difference = differ(addr, host, device)
		if d.resume(); difference != nil {
			break
		}
	}
	return difference, nil
}

func differ(addr int, host, device []byte) error {
	if bytes.Equal(host, device) {
		return nil
	}
	for i := range host {
		if host[i] != device[i] {
			return fmt.Errorf("replicas differ at address %d: %#x on the host, %#x on the device", addr+i, host[i], device[i])
		}
	}
	return nil
}

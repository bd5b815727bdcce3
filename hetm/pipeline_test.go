package hetm_test

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// backwards is a Pipeline that runs the later of two batches first, and holds
// the region to its side of the contract.
type backwards struct {
	hetm.Device
	t       *testing.T
	started []*hetm.Batch
	fresh   bool
	ran     bool
	full    bool
	failAt  int64 // the call of Start or Finish that fails
	calls   atomic.Int64
}

func (p *backwards) Limits() hetm.Limits {
	return hetm.Limits{Calls: 4, Input: hetm.MaxInput, Output: hetm.MaxOutput}
}

func (p *backwards) step() error {
	if p.calls.Add(1) == p.failAt {
		return errors.New("broken")
	}
	return nil
}

func (p *backwards) Start(b *hetm.Batch, fresh bool) error {
	if p.started, p.fresh, p.ran = append(p.started, b), fresh, false; len(p.started) > 2 {
		p.t.Error("a third batch was started")
	}
	return p.step()
}

func (p *backwards) Finish(b *hetm.Batch) (_ bool, err error) {
	if b != p.started[0] {
		p.t.Error("batches finish out of order")
	}
	for _, b := range slices.Backward(p.started) {
		if !p.ran && err == nil {
			p.full, err = p.Launch(b, p.fresh)
		}
	}
	p.started, p.ran = p.started[1:], true
	return p.full, errors.Join(err, p.step())
}

func (p *backwards) idle() {
	if len(p.started) > 0 {
		p.t.Error("the round went on with a batch in flight")
	}
}

func (p *backwards) Validate(log []*hetm.Chunk) (hetm.Partitions, error) {
	p.idle()
	return p.Device.Validate(log)
}

func (p *backwards) Seal() (int, error) {
	p.idle()
	return p.Device.Seal()
}

func (p *backwards) Close() error {
	p.started = nil
	return p.Device.Close()
}

// A pair makes four calls, and each fails in one run.
func TestBankOnAPipeline(t *testing.T) {
	for _, failAt := range []int64{0, 21, 22, 23, 24} {
		t.Run(fmt.Sprint("call ", failAt, " fails"), func(t *testing.T) {
			p := &backwards{t: t, failAt: failAt}
			r := newRig(t, hetm.Options{}, dispatch.Options{Mode: dispatch.Affinity}, devices.EmulatorOptions{},
				func(d hetm.Device) hetm.Device { p.Device = d; return p })
			r.device.Jitter(uint64(failAt))
			deadline := time.Now().Add(30 * time.Second)
			if err := bank(r, 1, func(int) bool { return p.calls.Load() > 200 || time.Now().After(deadline) }); err != nil {
				t.Error(err)
			}
			r.check(t)
			if s := r.Stats(); s.Pipelined < 40 || s.DeviceFaults != uint64(min(failAt, 1)) {
				t.Errorf("%d pairs and %d faults", s.Pipelined, s.DeviceFaults)
			}
		})
	}
}

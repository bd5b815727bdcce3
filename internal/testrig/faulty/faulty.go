// Package faulty wraps a device to delay, fail, hang or break it in tests.
package faulty

import (
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

// Phase is a method of hetm.Device.
type Phase int

// The phases.
const (
	Open Phase = iota
	Validate
	Apply
	Launch
	Seal
	Fetch
)

// Phases lists those of a round.
var Phases = []Phase{Validate, Apply, Launch, Seal, Fetch}

func (p Phase) String() string {
	return [...]string{"open", "validate", "apply", "launch", "seal", "fetch"}[p]
}

// Device behaves as the device it wraps until told otherwise.
type Device struct {
	hetm.Device
	hook   atomic.Pointer[func(Phase) error]
	broken atomic.Bool
	lies   atomic.Pointer[Lies]
}

// Wrap returns d with a hook before each call.
func Wrap(d hetm.Device) *Device { return &Device{Device: d} }

// SetHook sets what runs before each call. It may sleep, block, or fail the
// call. Nil removes it.
func (d *Device) SetHook(hook func(Phase) error) { d.hook.Store(&hook) }

// Jitter sets a hook that delays some calls, so that the CPU gets between the
// phases of a round.
func (d *Device) Jitter(seed uint64) {
	var mu sync.Mutex
	rng := rand.New(rand.NewPCG(seed, 0))
	d.SetHook(func(Phase) error {
		mu.Lock()
		n := rng.IntN(32)
		mu.Unlock()
		if n == 0 {
			time.Sleep(20 * time.Microsecond)
		} else if n < 16 {
			runtime.Gosched()
		}
		return nil
	})
}

// BreakValidation makes validation find no conflict, ever.
func (d *Device) BreakValidation() { d.broken.Store(true) }

// Lies are changes to the answers of calls that succeeded.
type Lies struct {
	Results   func(*hetm.Batch) // after Launch
	Outbox    func(*hetm.Chunk) // after Fetch
	Conflicts hetm.Partitions   // added to what Validate found
}

// Lie replaces the device's lies.
func (d *Device) Lie(l Lies) { d.lies.Store(&l) }

func (d *Device) before(p Phase) error {
	if hook := d.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(p)
	}
	return nil
}

func (d *Device) Open(c hetm.Config) error {
	if err := d.before(Open); err != nil {
		return err
	}
	return d.Device.Open(c)
}

func (d *Device) Validate(log []*hetm.Chunk) (hetm.Partitions, error) {
	if err := d.before(Validate); err != nil {
		return 0, err
	}
	conflicts, err := d.Device.Validate(log)
	if d.broken.Load() {
		conflicts = 0
	}
	if l := d.lies.Load(); l != nil {
		conflicts |= l.Conflicts
	}
	return conflicts, err
}

func (d *Device) Apply(discard, keep hetm.Partitions) error {
	if err := d.before(Apply); err != nil {
		return err
	}
	return d.Device.Apply(discard, keep)
}

func (d *Device) Launch(b *hetm.Batch, fresh bool) (bool, error) {
	if err := d.before(Launch); err != nil {
		return false, err
	}
	full, err := d.Device.Launch(b, fresh)
	if l := d.lies.Load(); err == nil && l != nil && l.Results != nil {
		l.Results(b)
	}
	return full, err
}

func (d *Device) Seal() (int, error) {
	if err := d.before(Seal); err != nil {
		return 0, err
	}
	return d.Device.Seal()
}

func (d *Device) Fetch(dst *hetm.Chunk) error {
	if err := d.before(Fetch); err != nil {
		return err
	}
	err := d.Device.Fetch(dst)
	if l := d.lies.Load(); err == nil && l != nil && l.Outbox != nil {
		l.Outbox(dst)
	}
	return err
}

// Release does nothing unless the wrapped device is a hetm.Releaser.
func (d *Device) Release(addr, n int) error {
	if releaser, ok := d.Device.(hetm.Releaser); ok {
		return releaser.Release(addr, n)
	}
	return nil
}

// Package devicecheck is `hetmcached --check-device`: it tests a device against
// the CPU, measures it, and says whether it is worth using.
package devicecheck

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/version"
)

// Options says what to check.
type Options struct {
	// NewDevice returns the device, not yet open. It is called for each step.
	NewDevice func() (hetm.Device, error)
	// Note, if any, says why this device was chosen.
	Note string
	// Region and Workers are as the server would have them.
	Region  hetm.Options
	Workers int
	// Sample is the length of one measurement, 200 ms by default. The whole
	// takes about 80 of them, besides compiling kernels.
	Sample time.Duration
	// Limit is when to give up on a device that is stuck: 58 s by default.
	Limit time.Duration
}

type checker struct {
	Options
	device devices.Description
	lines  chan string
	quit   chan struct{}
	fault  atomic.Pointer[error] // the first cause of a device's loss
}

// Run prints a report as it goes, in plain text that names no host or user. It
// returns an error if the device gave a wrong answer, failed or hung.
func Run(w io.Writer, o Options) error {
	o.Sample, o.Limit = cmp.Or(o.Sample, 200*time.Millisecond), cmp.Or(o.Limit, 58*time.Second)
	o.Region.DeviceTimeout = cmp.Or(o.Region.DeviceTimeout, 5*time.Second) // some batches are far too large on purpose
	c := &checker{Options: o, lines: make(chan string), quit: make(chan struct{})}
	defer close(c.quit)
	done, late := make(chan error, 1), time.After(o.Limit)
	go func() { done <- c.run() }()
	for {
		var err error
		select {
		case line := <-c.lines:
			fmt.Fprintln(w, line)
			continue
		case err = <-done:
		case <-late:
			err = fmt.Errorf("the check had not ended after %v: the device or its compiler is stuck, or the machine is busy", o.Limit)
		}
		if err != nil {
			c.row(func(line string) { fmt.Fprintln(w, line) }, "FAILED", "%v", err)
		}
		return err
	}
}

func (c *checker) row(emit func(string), label, format string, args ...any) {
	emit(strings.TrimRight(fmt.Sprintf("%-10s", label)+fmt.Sprintf(format, args...), " "))
}

func (c *checker) print(label, format string, args ...any) {
	c.row(func(line string) {
		select {
		case c.lines <- line:
		case <-c.quit:
		}
	}, label, format, args...)
}

func (c *checker) run() error {
	c.Workers = cmp.Or(c.Workers, runtime.GOMAXPROCS(0))
	c.print("program", "hetmcached %s, %s, %s/%s", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	c.print("host", "%d cores, %d workers", runtime.GOMAXPROCS(0), c.Workers)
	if c.Note != "" {
		c.print("note", "%s", c.Note)
	}
	for _, step := range []func() error{c.describe, c.compareAnswers, c.measureBus, c.measureBatches, c.measureGain} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) describe() error {
	d, err := c.NewDevice()
	if err != nil {
		return err
	}
	c.device = devices.Describe(d)
	if c.device.Memory == 0 {
		c.print("device", "%s", c.device.Name)
	} else {
		c.print("device", "%s: %s, %d MiB", c.device.Name, c.device.Kind, c.device.Memory>>20)
		c.print("runtime", "%s", c.device.Runtime)
	}
	l := limitsOf(d)
	c.print("limits", "%d requests, %d KiB in and %d KiB out in a batch", l.Calls, l.Input>>10, l.Output>>10)
	return nil
}

func limitsOf(d hetm.Device) hetm.Limits {
	if p, ok := d.(hetm.Pipeline); ok {
		return p.Limits()
	}
	return hetm.Limits{Calls: hetm.MaxCalls, Input: hetm.MaxInput, Output: hetm.MaxOutput}
}

// Every cache has this size, so that the kernels compile once.
const cacheMemory = 128 << 20

// withCache runs a step on a new cache, which has the device unless the mode is
// empty. Afterwards the device must have kept up, and hold what the CPU holds.
func (c *checker) withCache(o dispatch.Options, step func(*cache.Cache) error) (err error) {
	if o.Workers = c.Workers; o.Mode != "" {
		if o.Device, err = c.NewDevice(); err != nil {
			return err
		}
		o.OnHealth = func(cause error) {
			if cause != nil {
				c.fault.CompareAndSwap(nil, &cause)
			}
		}
	}
	store, err := cache.New(cache.Options{Memory: cacheMemory, Region: c.Region, Dispatch: o})
	if err != nil {
		return err
	}
	if err = step(store); err == nil {
		err = store.Check()
	}
	if cause := c.fault.Load(); cause != nil && o.Device != nil {
		err = fmt.Errorf("the device failed: %w", *cause)
	}
	return errors.Join(err, store.Close())
}

package devicecheck

import (
	"bytes"
	"errors"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func report(newDevice func() hetm.Device, limit time.Duration) (string, error) {
	var out strings.Builder
	err := Run(&out, Options{
		NewDevice: func() (hetm.Device, error) { return newDevice(), nil },
		Region:    hetm.Options{DeviceTimeout: time.Minute},
		Sample:    time.Millisecond, Limit: limit,
	})
	return out.String(), err
}

func TestAGoodDevicePasses(t *testing.T) {
	if testenv.Race {
		t.Skip("a measurement: not worth the race detector's time")
	}
	for _, device := range append(testdevice.Real(), testdevice.All()[0]) {
		t.Run(device.Name, func(t *testing.T) {
			device.New(t) // for its skip
			out, err := report(func() hetm.Device { return device.New(t) }, 5*time.Minute)
			want := `(?s)device +\S.*answers +right: [1-9].*launch +\d.*bus +\d.*batches .*( +[1-9]\d* +\d+ +[1-9].*){4}gain .* 32768 .*verdict +This device will`
			if err != nil || !regexp.MustCompile(want).MatchString(out) {
				t.Errorf("%v:\n%s", err, out)
			}
		})
	}
}

// flawed spoils what an emulator returns from each launch.
type flawed struct {
	hetm.Device
	spoil func(*hetm.Batch) error
}

func (f flawed) Launch(b *hetm.Batch, fresh bool) (bool, error) {
	full, err := f.Device.Launch(b, fresh)
	return full, errors.Join(err, f.spoil(b))
}

func TestABadDeviceFails(t *testing.T) {
	stuck := make(chan struct{})
	defer close(stuck)
	for _, row := range []struct {
		want  string
		limit time.Duration
		spoil func(*hetm.Batch) error
	}{
		{"wrong answer", time.Minute, func(b *hetm.Batch) error {
			// The last bytes of an output with a long value.
			for _, res := range b.Results {
				if out := b.Output[res.Offset:][:res.Len]; len(out) > 150 && bytes.HasSuffix(out, []byte(".")) {
					out[len(out)-1] = '!'
				}
			}
			return nil
		}},
		{"the device failed: on fire", time.Minute, func(*hetm.Batch) error { return errors.New("on fire") }},
		{"committed no operation", time.Minute, func(b *hetm.Batch) error { return nil }},
		{"had not ended after 50ms", 50 * time.Millisecond, func(*hetm.Batch) error { <-stuck; return errors.New("too late") }},
	} {
		emulators := make(chan hetm.Device, 2)
		for range cap(emulators) {
			emulators <- testdevice.All()[0].New(t)
		}
		out, err := report(func() hetm.Device {
			if row.want == "committed no operation" {
				return kernelless{<-emulators}
			}
			return flawed{<-emulators, row.spoil}
		}, row.limit)
		if err == nil || !strings.Contains(out, "FAILED") || !strings.Contains(out, row.want) || strings.Contains(out, "verdict") {
			t.Errorf("got %v, want %q in:\n%s", err, row.want, out)
		}
	}
}

// kernelless refuses every call, so the CPU gives all the answers.
type kernelless struct{ hetm.Device }

func (k kernelless) Open(c hetm.Config) error {
	c.Kernels = make([]*hetm.Kernel, len(c.Kernels))
	for i := range c.Kernels {
		c.Kernels[i] = new(hetm.Kernel)
	}
	return k.Device.Open(c)
}

func TestVerdicts(t *testing.T) {
	at := func(share float64, ratios ...float64) (all []gain) {
		for i, ratio := range ratios {
			all = append(all, gain{loads[i], 5e6, ratio, share})
		}
		return all
	}
	for _, row := range []struct {
		kind  string
		gains []gain
		want  string
	}{
		{"gpu", at(0.4, 0.5, 0.9, 1.3, 1.8), "will help from about 4096 operations waiting at once, where it gives 1.30 times"},
		{"gpu", at(0.4, 1.2, 0.9, 1.0, 1.8), "will help from about 32768"},
		{"gpu", at(0.4, 0.5, 1.3, 1.3, 1.05), "will not help at any load"},
		{"gpu", at(0.01, 1.3, 1.3, 1.3, 1.3), "will not help at any load"},
		{"cpu", at(0.4, 1.3, 1.3, 1.3, 1.3), "the CPU's own cores"},
	} {
		if got := verdict(row.kind, row.gains); !strings.Contains(got, row.want) {
			t.Errorf("%s with %v: %s", row.kind, row.gains, got)
		}
	}
}

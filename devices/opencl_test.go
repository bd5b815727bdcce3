//go:build opencl

package devices_test

import (
	"os"
	"os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/devices/internal/opencl"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// hardware describes the device under test, for a test to make it seem smaller.
func hardware(t testing.TB) cl.Device {
	t.Helper()
	testdevice.Real()[0].New(t) // for its skip
	h, err := opencl.Find(os.Getenv(testdevice.Choice))
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func check(t testing.TB, h cl.Device, scenario func(*rig)) {
	t.Helper()
	if err := attempt(opencl.New(h), testdevice.Slowness(), scenario); err != nil {
		t.Error(err)
	}
}

func TestOpenCLSplitsAReplicaOverBuffers(t *testing.T) {
	const bank, size = 2 << 20, 5 << 20
	h := hardware(t)
	h.MaxBuffer = bank + 12345 // a larger buffer is refused
	check(t, h, func(r *rig) {
		randomRounds(r, size, 128)
		c := r.config
		r.open(c)
		want := make([]byte, size)
		across := &hetm.Chunk{Entries: []hetm.Entry{{Line: 2*bank/line - 1, Lines: 2, Stamp: 1}}, Data: []byte(strings.Repeat("x", 2*line))}
		r.ship(across)
		applyChunk(want, across)
		b := r.speculate(on(0, fill(bank-70, 140), read(2*bank-70, 140)), on(1, store(size-8, 1)))
		expectBytes("a read across two buffers", b.output(0), want[2*bank-70:][:140])
		out := r.merge()
		expectAll("the outbox", runs(out), [2]int{bank - 128, 256}, [2]int{size - 128, 128})
		applyChunk(want, out)
		expect("a byte written across two buffers", want[bank+69], 69)
		r.expectReplica("in three buffers", want)
	})
}

func TestOpenCLErrorsSayWhatToDo(t *testing.T) {
	for _, row := range []struct {
		change func(*cl.Device, *hetm.Config)
		want   []string
	}{
		{func(h *cl.Device, c *hetm.Config) { h.Memory, c.Size = 64<<20, 64<<20 }, []string{"region of 64 MiB needs", "there are 64", "smaller region"}},
		{func(h *cl.Device, c *hetm.Config) { h.MaxBuffer, c.Size = 4<<20, 512<<20 }, []string{"512 MiB", "4194304", "smaller region"}},
		{func(h *cl.Device, c *hetm.Config) { h.MaxBuffer = 1 << 20 }, []string{"past the device's largest", "1048576", "another device"}},
		{func(_ *cl.Device, c *hetm.Config) {
			c.Kernels = []*hetm.Kernel{{Name: "typo", Source: "int typo(hetm_tx *tx, global const uchar *in, uint len) { return HETM_COMIT; }"}}
		}, []string{"do not compile", "HETM_COMIT"}},
	} {
		h, c := hardware(t), smallRegion()
		row.change(&h, &c)
		d := opencl.New(h)
		err := d.Open(c)
		for _, want := range append(row.want, h.Name) {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error with %q", err, want)
			}
		}
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	}
	if _, err := devices.NewOpenCL(devices.OpenCLOptions{Device: "abacus"}); err == nil || !strings.Contains(err.Error(), `"abacus": use 0 for `) {
		t.Errorf("got %v for an unknown name", err)
	}
}

func TestOpenCLRefusesWhatWouldLeaveItsBuffers(t *testing.T) {
	check(t, hardware(t), func(r *rig) {
		r.open(smallRegion())
		for _, c := range []hetm.Call{{Len: 9}, {Offset: 1<<32 - 1, Len: 2}, {Kernel: 2}, {Quota: 1}, {Lane: hetm.Lanes}} {
			_, err := r.Launch(&hetm.Batch{Calls: []hetm.Call{c}, Input: make([]byte, 8), Quotas: []uint32{0}}, true)
			expect("a bad call is refused", err != nil, true)
		}
		for _, c := range []*hetm.Chunk{logged(regionSize, 1, 1), {Entries: []hetm.Entry{{Lines: 2}}, Data: make([]byte, line)}} {
			_, err := r.Validate([]*hetm.Chunk{c})
			expect("a bad log is refused", err != nil, true)
		}
		expect("a bad read is refused", r.Read(regionSize-1, make([]byte, 2)) != nil, true)
		expectAll("a call that writes too much", r.launch(false, on(0, fill(0, regionSize), reduce(0, hetm.Add, 1))).statuses(), capacity)
		r.speculate(on(0, store(0, 1)))
	})
}

// Each loser loses once, so there was one more pass for all of them together.
func TestOpenCLRunsWritersOfOneGranuleInTwoPasses(t *testing.T) {
	check(t, hardware(t), func(r *rig) {
		r.open(smallRegion())
		calls := make([]call, 1000)
		for i := range calls {
			calls[i] = on(i, increment(i%4*part, 1))
		}
		r.speculate(calls...)
		expectAll("the counters", r.words(0, part, 2*part, 3*part), 250, 250, 250, 250)
		expect("conflicts", r.Counters().Conflicts, 1000-4)
	})
}

// Sixty calls of 64 KiB are twice what a pass can buffer on so small a device.
func TestOpenCLOutlastsItsPool(t *testing.T) {
	h := hardware(t)
	h.MaxBuffer = 16 << 20
	check(t, h, func(r *rig) {
		c := smallRegion()
		c.Size, c.ShadowSize = 4<<20, 4<<20
		r.open(c)
		calls, want := make([]call, 60), make([]byte, c.Size)
		for i := range calls {
			calls[i] = on(i, fill(i<<16, 1<<16))
		}
		for i := range len(calls) << 16 {
			want[i] = byte(i)
		}
		r.speculate(calls...)
		r.expectReplica("after the batch", want)
	})
}

// A kernel that no cache of programs has seen makes the runtime's compiler run.
func TestOpenCLLeavesSignalsToGo(t *testing.T) {
	check(t, hardware(t), func(r *rig) {
		c := smallRegion()
		c.Kernels = []*hetm.Kernel{{Name: "novel", Source: "int novel(hetm_tx *tx, global const uchar *in, uint len) { return len == " +
			time.Now().Format("102150405") + "; }"}}
		r.open(c)
	})
	got := make(chan os.Signal, 1)
	for _, s := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGHUP, syscall.SIGTERM} {
		signal.Notify(got, s)
		if err := syscall.Kill(os.Getpid(), s); err != nil {
			t.Fatal(err)
		}
		select {
		case <-got:
		case <-time.After(time.Minute):
			t.Fatalf("%v never reached Go", s)
		}
		signal.Stop(got)
	}
}

func TestTheManualsKernelRuns(t *testing.T) {
	page, err := os.ReadFile("../docs/devices.md")
	if err != nil {
		t.Fatal(err)
	}
	_, source, _ := strings.Cut(string(page), "```c\n")
	source, _, _ = strings.Cut(source, "```")
	check(t, hardware(t), func(r *rig) {
		c := smallRegion()
		c.Kernels = []*hetm.Kernel{{Name: "increment", Source: source}}
		r.open(c)
		// An empty script is 8 zero bytes, which this kernel takes for an address.
		b := r.speculate(on(0), on(0))
		expectAll("outputs, and the word", append([]int64{b.word(0), b.word(1)}, r.words(0)...), 0, 1, 2)
	})
}

func TestOclgrindFindsNothing(t *testing.T) {
	if report := testdevice.Oclgrind(t, "TestConformance/opencl|TestOpenCLSplitsAReplicaOverBuffers"); report != "" {
		t.Error(report)
	}
}

func TestOclgrindFindsAFaultyKernel(t *testing.T) {
	report := testdevice.Oclgrind(t, "TestFaultyKernel")
	for _, want := range []string{"data race", "Invalid read"} {
		if !strings.Contains(report, want) {
			t.Errorf("no %q in the report:\n%s", want, report)
		}
	}
}

// TestFaultyKernel has two calls write the first byte of the output, and read far
// past their input.
func TestFaultyKernel(t *testing.T) {
	if testdevice.Slowness() == 1 {
		t.Skip("TestOclgrindFindsAFaultyKernel runs this on the simulator")
	}
	check(t, hardware(t), func(r *rig) {
		c := smallRegion()
		c.Kernels = []*hetm.Kernel{{Name: "faulty", Source: `
int faulty(hetm_tx *tx, global const uchar *in, uint len) {
    *hetm_output(tx, 0) = in[len << 24];
    return HETM_COMMIT;
}`}}
		r.open(c)
		r.launch(true, on(0), on(1))
	})
}

// BenchmarkOpenCLSmallRound shows that a round's cost does not grow with the region.
func BenchmarkOpenCLSmallRound(b *testing.B) {
	for name, size := range map[string]int{"1MiB": 1 << 20, "512MiB": 512 << 20} {
		b.Run(name, func(b *testing.B) {
			check(b, hardware(b), func(r *rig) {
				c := smallRegion()
				c.Size = size
				r.open(c)
				for b.Loop() {
					r.speculate(on(0, increment(0, 1)))
					r.ship(logged(size-line, 1, 1))
					r.merge()
				}
			})
		})
	}
}

package devices

import (
	"errors"
	"runtime"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
)

func openEmulator(t *testing.T, o EmulatorOptions, size, partitions int, fn func(tx hetm.Tx, in, out []byte) ([]byte, error)) hetm.Device {
	t.Helper()
	d, err := NewEmulator(o)
	if err == nil {
		err = d.Open(hetm.Config{Size: size, Partitions: partitions, Granule: 64, ShadowSize: 1 << 20, Kernels: []*hetm.Kernel{{Func: fn}}})
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

// byteCalls makes a call of each byte, on a lane of its own.
func byteCalls(input []byte) *hetm.Batch {
	b := &hetm.Batch{Input: input, Quotas: []uint32{hetm.MaxOutput}}
	for i := range input {
		b.Calls = append(b.Calls, hetm.Call{Offset: uint32(i), Len: 1, Lane: uint16(i)})
	}
	return b
}

// The first call changes the host's batch, which no real kernel could notice.
func TestTheEmulatorSharesNoMemoryWithTheHost(t *testing.T) {
	b := byteCalls([]byte("abc"))
	d := openEmulator(t, EmulatorOptions{Threads: 1}, 4096, 1, func(_ hetm.Tx, in, out []byte) ([]byte, error) {
		out = append(out, in...)
		in[0] = '!'
		b.Input[1], b.Calls[2].Len, b.Quotas[0] = 'X', 0, 0
		return out, nil
	})
	if _, err := d.Launch(b, true); err != nil || string(b.Output) != "abc" || string(b.Input) != "aXc" {
		t.Fatalf("output %q from input %q: %v", b.Output, b.Input, err)
	}
	if _, err := d.Launch(byteCalls([]byte("z")), false); err != nil || string(b.Output) != "abc" || b.Results[0].Status != hetm.Committed {
		t.Errorf("the next launch made the output %q and the results %+v: %v", b.Output, b.Results, err)
	}
}

func TestAClosedEmulatorRefusesEveryCall(t *testing.T) {
	var wg sync.WaitGroup
	var d hetm.Device
	d = openEmulator(t, EmulatorOptions{}, 4096, 1, func(tx hetm.Tx, _, out []byte) ([]byte, error) {
		wg.Go(func() { _ = d.Close() }) // it must wait for the launch
		for range 1000 {
			runtime.Gosched()
		}
		tx.Store(0, 1)
		return out, nil
	})
	if d.Open(hetm.Config{}) == nil {
		t.Error("opened twice")
	}
	if _, err := d.Launch(byteCalls([]byte{0}), true); err != nil {
		t.Fatal(err)
	}
	wg.Wait()
	_, launch := d.Launch(byteCalls([]byte{0}), true)
	_, validate := d.Validate(nil)
	_, seal := d.Seal()
	for i, err := range []error{launch, validate, seal, d.Apply(0, 0), d.Fetch(new(hetm.Chunk)), d.Read(0, make([]byte, 1)), d.(hetm.Releaser).Release(0, 4096)} {
		if !errors.Is(err, errNotOpen) {
			t.Errorf("call %d: %v", i, err)
		}
	}
}

func TestKernelThreadsInDifferentPartitionsNeverConflict(t *testing.T) {
	for _, threads := range []int{16, 64} {
		for _, mib := range []int{64, 1024, 1025} {
			size := mib << 20 / threads
			d := openEmulator(t, EmulatorOptions{Threads: threads}, mib<<20, threads, func(tx hetm.Tx, in, out []byte) ([]byte, error) {
				header := int(in[0]) % threads * size
				n := tx.Load(header)
				runtime.Gosched()
				tx.Store(header, n+1)
				return out, nil
			})
			input := make([]byte, 1024)
			for i := range input {
				input[i] = byte(i)
			}
			if _, err := d.Launch(byteCalls(input), false); err != nil || d.Counters().Conflicts != 0 {
				t.Errorf("%d threads on %d MiB: %+v, %v", threads, mib, d.Counters(), err)
			}
			_ = d.Close()
		}
	}
}

func TestDeviceGuestsPreventWriteSkew(t *testing.T) {
	for _, guest := range []Guest{PRSTM, Redux} {
		var bothRead sync.WaitGroup
		var first [2]sync.Once
		bothRead.Add(2)
		got, _ := launchCalls(t, EmulatorOptions{Guest: guest, Threads: 2}, 2, func(tx hetm.Tx, call int) {
			other := tx.Load(64 * (1 - call))
			first[call].Do(func() { bothRead.Done(); bothRead.Wait() })
			tx.Store(64*call, 1-other)
		})
		if got[0]+got[1] != 1 {
			t.Errorf("%s: words %v", guest, got)
		}
	}
}

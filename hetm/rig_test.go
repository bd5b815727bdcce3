package hetm_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

var (
	guests       = []hetm.Guest{hetm.TinySTM, hetm.TL2, hetm.McRT}
	deviceGuests = []devices.Guest{devices.PRSTM, devices.Redux}
	policies     = []hetm.Policy{hetm.FavorCPU, hetm.FavorDevice, hetm.MostCommits}
	modes        = []dispatch.Mode{dispatch.Adaptive, dispatch.Affinity, dispatch.Shared}
)

const (
	rigSize       = 1 << 20
	rigPartitions = 4
	partition     = rigSize / rigPartitions
)

// A step is a transaction that both sides can run, small enough to send to a kernel.
type step struct {
	op      opcode
	a, b, n int64
}

type opcode int64

const (
	load     opcode = iota // the word at a
	add                    // n to the word at a, by reading it
	reduce                 // the word at a with n, under operator b
	transfer               // n from a to b, unless that overdraws
	audit                  // the sum of n words, b bytes apart, from a
)

var errOverdrawn = errors.New("overdrawn")

var le = binary.LittleEndian

func (s step) run(tx hetm.Tx) (result int64, err error) {
	get := func(addr int64) int64 { return int64(tx.Load(int(addr))) }
	switch s.op {
	case load:
		return get(s.a), nil
	case add:
		result = get(s.a) + s.n
		tx.Store(int(s.a), uint64(result))
	case reduce:
		tx.Reduce(int(s.a), hetm.Reduction(s.b), s.n)
	case transfer:
		tx.Store(int(s.b), uint64(get(s.b)+s.n))
		tx.Store(int(s.a), uint64(get(s.a)-s.n))
		if get(s.a) < 0 {
			return 0, errOverdrawn
		}
	case audit:
		for i := range s.n {
			result += get(s.a + i*s.b)
		}
	}
	return result, nil
}

type script struct {
	steps   []step
	results []int64
}

// rig is a region with a device that a test can interfere with.
type rig struct {
	*hetm.Region
	device     *faulty.Device
	dispatcher *dispatch.Dispatcher[*script]
	worker     *hetm.Worker // the test's own, outside the queues
	observe    func(step, int64)
}

// The kinds of request.
const (
	either uint8 = iota
	deviceOnly
)

func newRig(t *testing.T, o hetm.Options, do dispatch.Options, eo devices.EmulatorOptions, wrappers ...func(hetm.Device) hetm.Device) *rig {
	t.Helper()
	emulator, err := devices.NewEmulator(eo)
	if err != nil {
		t.Fatal(err)
	}
	return rigOn(t, rigSize, emulator, o, do, wrappers...)
}

func rigOn(t *testing.T, size int, device hetm.Device, o hetm.Options, do dispatch.Options, wrappers ...func(hetm.Device) hetm.Device) *rig {
	t.Helper()
	o.Partitions = rigPartitions
	if o.DeviceTimeout == 0 {
		o.DeviceTimeout = time.Minute // a busy machine is no fault
	}
	region, err := hetm.NewRegion(int64(size), o)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{Region: region, device: faulty.Wrap(device), worker: region.NewWorker(), observe: func(step, int64) {}}

	kernelOnly := dispatch.Transaction[*script]{
		Kernel: &hetm.Kernel{Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
			word := func(i int) int64 { return int64(le.Uint64(in[8*i:])) }
			s := step{opcode(word(0)), word(1), word(2), word(3)}
			result, err := s.run(tx)
			r.observe(s, result)
			return le.AppendUint64(out, uint64(result)), err
		}, Verify: func(_, out []byte) error {
			if len(out) != 8 {
				return fmt.Errorf("%d bytes of result", len(out))
			}
			return nil
		}},
		Encode: func(dst []byte, s *script, i int) []byte {
			for _, word := range []int64{int64(s.steps[i].op), s.steps[i].a, s.steps[i].b, s.steps[i].n} {
				dst = le.AppendUint64(dst, uint64(word))
			}
			return dst
		},
		Decode: func(s *script, i int, out []byte) { s.results[i] = int64(le.Uint64(out)) },
	}
	both := kernelOnly
	both.CPU = func(tx hetm.Tx, s *script, i int) (err error) {
		s.results[i], err = s.steps[i].run(tx)
		r.observe(s.steps[i], s.results[i])
		return err
	}
	do.Device = r.device
	for _, wrap := range wrappers {
		do.Device = wrap(do.Device)
	}
	if r.dispatcher, err = dispatch.New(region, do, both, kernelOnly); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := region.Close(); err != nil {
			t.Error(err)
		}
	})
	return r
}

// submit runs steps as one job, each on a lane of its own.
func (r *rig) submit(kind uint8, home func(step) dispatch.Side, steps ...step) ([]int64, []dispatch.Request) {
	job := dispatch.Job[*script]{Data: &script{steps, make([]int64, len(steps))}}
	for i, s := range steps {
		job.Requests = append(job.Requests, dispatch.Request{Kind: kind, Home: home(s), Lane: uint16(i), Partition: uint8(s.a / partition)})
	}
	r.dispatcher.Run(&job)
	return job.Data.results, job.Requests
}

func (r *rig) onDevice(steps ...step) []int64 {
	results, _ := r.submit(deviceOnly, func(step) dispatch.Side { return dispatch.Device }, steps...)
	return results
}

func (r *rig) onCPU(s step) (result int64) {
	_ = r.worker.Do(func(tx hetm.Tx) (err error) {
		result, err = s.run(tx)
		return err
	})
	return result
}

func (r *rig) check(t *testing.T) {
	t.Helper()
	if err := r.Check(); err != nil {
		t.Error(err)
	}
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never saw %s", what)
		}
	}
}

// Adaptive dispatch leaves the device alone on a single core.
func TestMain(m *testing.M) {
	runtime.GOMAXPROCS(max(2, runtime.GOMAXPROCS(0)))
	m.Run()
}

func newRegion(t *testing.T, size int64, o hetm.Options) *hetm.Region {
	t.Helper()
	o.DeviceTimeout = time.Minute
	r, err := hetm.NewRegion(size, o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func pauses(s hetm.Stats) (n uint64) {
	for _, count := range s.Pauses {
		n += count
	}
	return n
}

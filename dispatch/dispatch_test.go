package dispatch

import (
	"errors"
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

// Adaptive dispatch leaves the device alone on a single core.
func TestMain(m *testing.M) {
	runtime.GOMAXPROCS(max(2, runtime.GOMAXPROCS(0)))
	m.Run()
}

// A tick adds one to a counter, of which there is one in each partition.
type tick struct {
	counter byte
	padding int  // bytes of input that mean nothing
	saw     byte // the counter, before
	ranOn   Side
	hold    func() // runs inside the CPU function
}

const (
	both uint8 = iota
	cpuOnly
	kernelOnly

	partitionSize = 4096
)

type bench struct {
	*Dispatcher[[]tick]
	region *hetm.Region
	device *faulty.Device
	tooBig atomic.Int32 // the counter, plus one, that the kernel refuses
}

func newBench(t *testing.T, o Options) *bench {
	t.Helper()
	region, err := hetm.NewRegion(8*partitionSize, hetm.Options{Partitions: 8, Patience: 1 << 30, DeviceTimeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = region.Close() })
	emulator, _ := devices.NewEmulator(devices.EmulatorOptions{})
	b := &bench{region: region, device: faulty.Wrap(emulator)}
	onCPU := func(tx hetm.Tx, ticks []tick, i int) error {
		if ticks[i].hold != nil {
			ticks[i].hold()
		}
		ticks[i].saw, ticks[i].ranOn = increment(tx, ticks[i].counter), CPU
		return nil
	}
	onDevice := Transaction[[]tick]{
		Kernel: &hetm.Kernel{Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
			if int32(in[0])+1 == b.tooBig.Load() {
				return out, hetm.ErrCapacity
			}
			return append(out, increment(tx, in[0])), nil
		}},
		Encode: func(dst []byte, ticks []tick, i int) []byte {
			return append(append(dst, ticks[i].counter), make([]byte, ticks[i].padding)...)
		},
		Decode: func(ticks []tick, i int, out []byte) { ticks[i].saw, ticks[i].ranOn = out[0], Device },
	}
	either := onDevice
	either.CPU = onCPU
	o.Device = b.device
	if b.Dispatcher, err = New(region, o, either, Transaction[[]tick]{CPU: onCPU}, onDevice); err != nil {
		t.Fatal(err)
	}
	b.governor.due.Store(math.MaxInt64) // what runs where must not depend on the machine's speed
	return b
}

func increment(tx hetm.Tx, counter byte) byte {
	n := tx.Load(int(counter) * partitionSize)
	tx.Store(int(counter)*partitionSize, n+1)
	return byte(n)
}

// job makes n ticks of each counter.
func job(home Side, n int, counters ...byte) *Job[[]tick] {
	j := new(Job[[]tick])
	for range n {
		for _, c := range counters {
			j.Data = append(j.Data, tick{counter: c})
			j.Requests = append(j.Requests, Request{Home: home, Partition: c, Lane: uint16(c)})
		}
	}
	return j
}

func ranOn(j *Job[[]tick], side Side) (n int) {
	for _, t := range j.Data {
		if t.ranOn == side {
			n++
		}
	}
	return n
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(100 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never saw %s", what)
		}
	}
}

// occupyCPU keeps a worker busy until release is called.
func (b *bench) occupyCPU() (release func()) {
	entered, quit, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	j := job(CPU, 1, 7)
	j.Requests[0].Kind = cpuOnly
	j.Data[0].hold = sync.OnceFunc(func() { close(entered); <-quit })
	go func() { b.Run(j); close(done) }()
	<-entered
	return func() { close(quit); <-done }
}

// occupyDevice keeps the device in a launch until release is called.
func (b *bench) occupyDevice() (release func()) {
	entered, quit, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	hold := sync.OnceFunc(func() { close(entered); <-quit })
	b.device.SetHook(func(p faulty.Phase) error {
		if p == faulty.Launch {
			hold()
		}
		return nil
	})
	j := job(Device, 1, 6)
	j.Requests[0].Kind = kernelOnly
	go func() { b.Run(j); close(done) }()
	<-entered
	return func() { close(quit); <-done }
}

func TestAffinityKeepsEachRequestAtHome(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity, MaxBatch: 16})
	for _, home := range []Side{CPU, Device} {
		for _, n := range []int{1, 100} {
			j := job(home, n, 0)
			if b.Run(j); ranOn(j, home) != n {
				t.Errorf("%d of %d ran at home %d", ranOn(j, home), n, home)
			}
		}
	}
	if s := b.Stats(); s.CPUCommits != 101 || s.DeviceCommits != 101 || s.CPUSteals+s.DeviceSteals != 0 || s.BatchSizes != [8]uint64{1, 1, 6} {
		t.Errorf("%+v", s)
	}
}

func TestSharedUsesBothSides(t *testing.T) {
	b := newBench(t, Options{Mode: Shared})
	await(t, "commits on both sides", func() bool {
		b.Run(job(CPU, 1, 0))
		return b.Stats().CPUCommits > 5 && b.Stats().DeviceCommits > 5
	})
}

func TestAdaptiveNeverHoldsALoneRequest(t *testing.T) {
	b := newBench(t, Options{})
	j := job(Device, 1, 0)
	if b.Run(j); ranOn(j, CPU) != 1 || b.Stats().CPUSteals != 1 || b.region.Stats().Batches != 0 {
		t.Errorf("%+v", b.Stats())
	}
}

func TestAnIdleDeviceTakesAFullBatchAndABusyOneIsRobbed(t *testing.T) {
	b := newBench(t, Options{})
	release := b.occupyDevice()
	j := job(Device, 32, 0)
	if b.Run(j); ranOn(j, CPU) != 32 || b.Stats().CPUSteals != 32 {
		t.Errorf("with the device busy: %+v", b.Stats())
	}
	release()
	await(t, "an idle device", func() bool { return !b.deviceBusy.Load() })
	if b.Run(j); ranOn(j, Device) != 32 {
		t.Errorf("with the device idle: %+v", b.Stats())
	}
}

func TestAFreedWorkerStealsFromGPUQ(t *testing.T) {
	b := newBench(t, Options{Workers: 1})
	releaseDevice, releaseCPU := b.occupyDevice(), b.occupyCPU()
	j := job(Device, 32, 0)
	var wg sync.WaitGroup
	wg.Go(func() { b.Run(j) })
	await(t, "the job in GPUQ", func() bool { return b.Stats().GPUQ == 32 })
	releaseCPU()
	wg.Wait()
	releaseDevice()
	if ranOn(j, CPU) != 32 {
		t.Errorf("%+v", b.Stats())
	}
}

func TestTheDeviceStealsFromCPUQ(t *testing.T) {
	b := newBench(t, Options{Workers: 1})
	release := b.occupyCPU()
	j := job(CPU, 32, 0)
	var wg sync.WaitGroup
	wg.Go(func() { b.Run(j) })
	await(t, "a launch", func() bool { return b.Stats().BatchSizes[3] == 1 })
	release() // the merge waits for the running transaction
	wg.Wait()
	if ranOn(j, Device) != 32 || b.Stats().DeviceSteals != 32 {
		t.Errorf("%+v", b.Stats())
	}
}

func TestAFullQueueHoldsCallersBack(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity})
	release := b.occupyDevice()
	var wg sync.WaitGroup
	for range 2 * queueJobs {
		wg.Go(func() { b.Run(job(Device, 1, 0)) })
	}
	await(t, "a full queue", func() bool { return b.Stats().GPUQ >= queueJobs })
	for range 100 {
		runtime.Gosched()
		if n := b.Stats().GPUQ; n != queueJobs {
			t.Fatalf("%d jobs queued", n)
		}
	}
	release()
	wg.Wait()
	if n := b.Stats().DeviceCommits; n != 2*queueJobs+1 {
		t.Errorf("%d commits", n)
	}
}

// Whatever sends a request to one side or the other, its lane stays in order.
func TestALaneKeepsItsOrder(t *testing.T) {
	for _, mode := range []Mode{Adaptive, Affinity, Shared} {
		b := newBench(t, Options{Mode: mode, MinBatch: 1, MaxBatch: 8})
		j := job(Device, 60, 0, 1)
		for i := range j.Requests {
			switch i % 11 {
			case 2:
				j.Requests[i].Home = CPU
			case 4:
				j.Requests[i].Kind = cpuOnly
			case 6:
				j.Requests[i].Kind = kernelOnly
			case 8:
				j.Data[i].padding = hetm.MaxInput
			case 9:
				j.Data[i].padding = hetm.MaxInput / 2
			}
		}
		b.Run(j)
		for i, tick := range j.Data {
			if int(tick.saw) != i/2 || j.Requests[i].Err != nil {
				t.Fatalf("%s: request %d saw %d: %v", mode, i, tick.saw, j.Requests[i].Err)
			}
		}
	}
}

func TestWhatTheDeviceCannotRunGoesToTheCPUOrFails(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity})
	b.tooBig.Store(1)
	j := job(Device, 2, 0, 1)
	j.Requests[2].Kind = kernelOnly
	b.Run(j)
	sides := []Side{j.Data[0].ranOn, j.Data[1].ranOn, j.Data[3].ranOn}
	if !slices.Equal(sides, []Side{CPU, Device, Device}) || !errors.Is(j.Requests[2].Err, hetm.ErrCapacity) {
		t.Errorf("sides %v, error %v", sides, j.Requests[2].Err)
	}
	j = job(Device, 10, 1)
	j.OutputLimit = 4
	if b.Run(j); ranOn(j, Device) != 4 || ranOn(j, CPU) != 6 {
		t.Errorf("%d requests had room for their output", ranOn(j, Device))
	}
}

// heat makes the CPU write a counter during every launch, while hot says which.
func (b *bench) heat(hot func() (counter byte, on bool)) {
	w := b.region.NewWorker()
	b.device.SetHook(func(p faulty.Phase) error {
		if p != faulty.Launch {
			return nil
		}
		if counter, on := hot(); on {
			return w.Do(func(tx hetm.Tx) error { increment(tx, counter); return nil })
		}
		return nil
	})
}

func TestAnAbortedRequestIsRetriedAndThenRunsOnTheCPU(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity})
	b.heat(func() (byte, bool) { return 0, true })
	j := job(Device, 1, 0)
	if b.Run(j); ranOn(j, CPU) != 1 || j.Data[0].saw != deviceTries || b.Stats().DeviceRetries != deviceTries-1 {
		t.Errorf("saw %d; %+v", j.Data[0].saw, b.Stats())
	}
}

// offer runs jobs on an idle device and returns how many ticks of each counter it committed.
func (b *bench) offer(t *testing.T, jobs int) (onDevice [4]int) {
	for range jobs {
		await(t, "an idle device", func() bool { return !b.deviceBusy.Load() })
		j := job(Device, 1, 0, 1, 2, 3)
		b.Run(j)
		for i, tick := range j.Data {
			if tick.ranOn == Device {
				onDevice[i]++
			}
		}
	}
	return onDevice
}

func TestMigrationFollowsAMovingHotSpot(t *testing.T) {
	b := newBench(t, Options{MinBatch: 1})
	var hot atomic.Int32
	b.heat(func() (byte, bool) { return byte(hot.Load()), true })
	for spot := range 3 {
		hot.Store(int32(spot))
		b.offer(t, 2*counterTop*probeConflict) // time to learn
		wasted := b.region.Stats().DeviceDiscarded
		const jobs = 4 * probeConflict
		want := [4]int{jobs, jobs, jobs, jobs}
		want[spot] = 0
		if got := b.offer(t, jobs); got != want {
			t.Errorf("hot spot %d: the device committed %v", spot, got)
		}
		if n := b.region.Stats().DeviceDiscarded - wasted; n != jobs/probeConflict {
			t.Errorf("hot spot %d: %d probes", spot, n)
		}
		// One move out for each spot and one move back: no flapping.
		if s := b.Stats(); s.Migrations != uint64(spot)+1 || s.MigrationReturns != uint64(spot) {
			t.Errorf("hot spot %d: %+v", spot, s)
		}
	}
}

func TestOccasionalConflictsDoNotMigrate(t *testing.T) {
	b := newBench(t, Options{MinBatch: 1})
	launches := 0
	b.heat(func() (byte, bool) { launches++; return 0, launches%12 < 6 })
	b.offer(t, 120)
	if s := b.Stats(); s.Migrations != 0 || b.region.Stats().DeviceDiscarded < 50 {
		t.Errorf("%+v", s)
	}
}

func TestCapacityFailuresAreProbedLessOften(t *testing.T) {
	b := newBench(t, Options{MinBatch: 1})
	b.tooBig.Store(1)
	b.offer(t, counterTop+2*probeCapacity)
	if n := b.region.Stats().DeviceCapacity; n != counterTop+2 {
		t.Errorf("%d capacity aborts", n)
	}
	// With the migration buffer full, the device gets the work anyway.
	b.history.buffered.Store(migrationBuffer)
	b.offer(t, 5)
	if n := b.region.Stats().DeviceCapacity; n != counterTop+2+5 {
		t.Errorf("%d capacity aborts", n)
	}
}

func TestTheOutputLimitSpansLaunches(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity, MaxBatch: 2})
	j := job(Device, 10, 0)
	j.OutputLimit = 5
	if b.Run(j); ranOn(j, Device) != 5 || ranOn(j, CPU) != 5 {
		t.Errorf("%d of 10 ran on the device, with a byte of output each", ranOn(j, Device))
	}
}

// The device goes between the choice of a queue and the wait in it.
func TestNoJobQueuesForADeviceThatHasGone(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity})
	j := job(Device, 1, 0)
	b.begin(j)
	q := b.route(j, false)
	if err := b.region.Close(); err != nil || q != &b.gpuQ {
		t.Fatalf("routed to GPUQ: %v; Close: %v", q == &b.gpuQ, err)
	}
	var returned atomic.Bool
	go func() { returned.Store(b.await(j, q) == nil) }()
	await(t, "the job come back or queue", func() bool { return returned.Load() || b.Stats().GPUQ > 0 })
	if !returned.Load() || len(q.places) != 0 {
		t.Errorf("%d requests wait for nobody, in %d places", b.Stats().GPUQ, len(q.places))
	}
}

package dispatch

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func TestSubmitLeavesTheCallerFreeWhileTheDeviceWorks(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity, Workers: 1})
	release := b.occupyDevice()
	var calls atomic.Int32
	j := job(Device, 4, 0, 1)
	j.Requests[7].Home = CPU
	if !b.Submit(j, func() { calls.Add(1) }) {
		t.Fatal("the job was not queued")
	}
	if other := job(CPU, 1, 2); !b.Run(other) || calls.Load() != 0 {
		t.Fatal("ready was called before the device had its turn")
	}
	release()
	await(t, "ready", func() bool { return calls.Load() > 0 })
	if ranOn(j, Device) != 7 || ranOn(j, CPU) != 0 {
		t.Errorf("before Resume: %+v", j.Data)
	}
	if !b.Resume(j) || ranOn(j, CPU) != 1 || j.Data[7].saw != 3 {
		t.Errorf("after Resume: %+v", j.Data)
	}
	if b.Run(j); calls.Load() != 1 {
		t.Errorf("ready was called %d times", calls.Load())
	}
}

func TestSubmitRunsNothingThatStaysOnTheCPU(t *testing.T) {
	b := newBench(t, Options{})
	defer b.occupyDevice()()
	for _, n := range []int{0, 1, 64} {
		j := job(Device, n, 0)
		if b.Submit(j, func() { t.Error("ready was called") }) || ranOn(j, CPU) != 0 {
			t.Fatalf("%d requests: %+v", n, j.Data)
		}
		if !b.Resume(j) || ranOn(j, CPU) != n {
			t.Errorf("%d requests: %+v", n, j.Data)
		}
	}
}

func TestSubmitDoesNotWaitForAFullQueueAndALostDeviceHandsJobsBack(t *testing.T) {
	b := newBench(t, Options{Mode: Affinity})
	release := b.occupyDevice()
	var calls atomic.Int32
	jobs := make([]*Job[[]tick], queueJobs+1)
	for i := range jobs {
		jobs[i] = job(Device, 1, 0)
		if waiting := b.Submit(jobs[i], func() { calls.Add(1) }); waiting != (i < queueJobs) {
			t.Fatalf("job %d: waiting is %v", i, waiting)
		}
	}
	b.device.SetHook(func(faulty.Phase) error { return errors.New("unplugged") })
	release()
	await(t, "every job handed back", func() bool { return calls.Load() == queueJobs })
	for i, j := range jobs {
		if !b.Resume(j) || int(j.Data[0].saw) != i%256 || ranOn(j, CPU) != 1 {
			t.Fatalf("job %d: %+v", i, j.Data)
		}
	}
}

func TestAdaptiveGivesTheDeviceAllOfASubmittedJob(t *testing.T) {
	b := newBench(t, Options{})
	j := job(CPU, 8, 0, 1)
	if b.Submit(j, nil) || !b.Resume(j) {
		t.Fatal("the device took a job of which it has no share")
	}
	j.Requests[5].Home = Device
	ready := make(chan struct{})
	if !b.Submit(j, func() { close(ready) }) {
		t.Fatal("the job was not queued")
	}
	if <-ready; !b.Resume(j) || ranOn(j, Device) != 16 || b.Stats().DeviceSteals != 15 {
		t.Errorf("%+v", b.Stats())
	}
}

package dispatch

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestJobsForTheCPUDoWithoutTheMutex(t *testing.T) {
	for _, workers := range []int{16, 64} {
		b := newBench(t, Options{Workers: workers})
		var finished atomic.Int32
		b.mu.Lock()
		for i := range workers {
			go func() {
				j := job(CPU, 40, byte(i%8))
				for range 20 {
					b.Run(j)
				}
				finished.Add(1)
			}()
		}
		await(t, "every job finish", func() bool { return int(finished.Load()) == workers })
		b.mu.Unlock()
		if s := b.Stats(); s.CPUCommits != uint64(800*workers) {
			t.Errorf("%+v", s)
		}
	}
}

// A lost wake-up leaves a caller waiting beside a free seat, once the others have gone.
func TestEveryCallerGetsASeatAndNoneSharesOne(t *testing.T) {
	b := newBench(t, Options{Workers: 1, Mode: Affinity})
	var running atomic.Int32
	var calls [2]chan struct{}
	var wg sync.WaitGroup
	for i := range calls {
		calls[i] = make(chan struct{})
		defer close(calls[i])
		j := job(CPU, 1, 0)
		j.Data[0].hold = func() {
			if running.Add(1) > 1 {
				t.Error("two jobs in one seat")
			}
			running.Add(-1)
		}
		go func() {
			for range calls[i] {
				for range 20 {
					b.Run(j)
				}
				wg.Done()
			}
		}()
	}
	const rounds = 20_000
	var finished atomic.Int32
	go func() {
		for range rounds {
			wg.Add(2)
			calls[0] <- struct{}{}
			calls[1] <- struct{}{}
			wg.Wait()
			finished.Add(1)
		}
	}()
	// The deadline is for a round that is stuck: all of them together may take long.
	for n := int32(0); n < rounds; n = finished.Load() {
		await(t, "both callers finish a round", func() bool { return finished.Load() > n })
	}
}

func TestAWaitingJobIsOvertakenOnlySoOften(t *testing.T) {
	b := newBench(t, Options{Workers: 1, Mode: Affinity})
	j, other := job(CPU, 1, 0), job(CPU, 1, 0)
	s := b.takeSeat(other)
	var wg sync.WaitGroup
	wg.Go(func() { b.Run(j) })
	await(t, "the job in CPUQ", func() bool { return b.Stats().CPUQ == 1 })
	b.nudged.Store(true) // as if its goroutine were slow to wake
	for range mostOvertakes {
		if b.vacate(s); b.takeSeat(other) != s {
			t.Fatal("a running caller did not get the seat back")
		}
	}
	b.vacate(s)
	wg.Wait()
}

// The first to be nudged must pass that on, since nobody else will vacate a seat.
func TestSeatsFreedTogetherAllFindJobs(t *testing.T) {
	const workers = 4
	b := newBench(t, Options{Workers: workers, Mode: Affinity})
	for range workers {
		b.takeSeat(job(CPU, 1, 0))
	}
	var wg sync.WaitGroup
	var seated atomic.Int32
	release := make(chan struct{})
	for i := range workers {
		j := job(CPU, 1, byte(i))
		j.Data[0].hold = func() {
			seated.Add(1)
			<-release
		}
		wg.Go(func() { b.Run(j) })
	}
	await(t, "all in CPUQ", func() bool { return b.Stats().CPUQ == workers })
	for i := range workers - 1 {
		b.seats[i].taken.Store(false)
	}
	b.vacate(&b.seats[workers-1])
	await(t, "all seated", func() bool { return seated.Load() >= workers })
	close(release)
	wg.Wait()
}

func TestASubmittedJobIsGivenNoSeat(t *testing.T) {
	b := newBench(t, Options{Workers: 1})
	defer b.occupyDevice()()
	j := job(Device, 32, 0)
	s := b.takeSeat(j)
	if !b.Submit(j, func() {}) {
		t.Fatal("the job was not queued")
	}
	if b.vacate(s); s.taken.Load() {
		t.Error("the only seat went to a job that nobody waits on")
	}
}

func TestAPanicFreesTheSeat(t *testing.T) {
	b := newBench(t, Options{Workers: 1})
	j := job(CPU, 1, 0)
	j.Data[0].hold = func() { panic("bug") }
	wantPanic(t, "bug", func() { b.Run(j) })
	if b.seats[0].taken.Load() {
		t.Error("the seat is still taken")
	}
}

func TestResumeAfterAPanicRepeatsNothing(t *testing.T) {
	b := newBench(t, Options{Workers: 1, Mode: Shared})
	j, count := job(Anywhere, 3, 0), job(CPU, 1, 0)
	j.Data[2].hold = func() { panic("bug") }
	wantPanic(t, "bug", func() { b.Run(j) })
	j.Data[2].hold = nil
	b.Resume(j)
	if b.Run(count); count.Data[0].saw != 3 {
		t.Errorf("three increments made %d", count.Data[0].saw)
	}
}

func wantPanic(t *testing.T, naming string, f func()) {
	t.Helper()
	defer func() {
		t.Helper()
		if p := recover(); !strings.Contains(fmt.Sprint(p), naming) {
			t.Errorf("the panic is %v, want a mention of %q", p, naming)
		}
	}()
	f()
}

func TestMisusedJobsAreNamed(t *testing.T) {
	b, other := newBench(t, Options{Mode: Affinity}), newBench(t, Options{Mode: Affinity})
	j := job(CPU, 1, 0)
	j.Requests[0].Kind = 9
	wantPanic(t, "kind 9", func() { b.Run(j) })

	j = job(CPU, 2, 0)
	b.Submit(j, nil)
	wantPanic(t, "another dispatcher", func() { other.Resume(j) })
	j.Requests = j.Requests[:1]
	wantPanic(t, "have changed", func() { b.Resume(j) })

	defer b.occupyDevice()()
	j = job(Device, 1, 0)
	b.Submit(j, func() {})
	wantPanic(t, "before its ready", func() { b.Resume(j) })
	wantPanic(t, "before its ready", func() { b.Run(j) })
}

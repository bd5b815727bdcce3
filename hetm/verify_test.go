package hetm_test

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

func TestMalformedDeviceOutputIsAFaultThatLosesNothing(t *testing.T) {
	results := func(f func(b *hetm.Batch)) faulty.Lies { return faulty.Lies{Results: f} }
	outbox := func(f func(c *hetm.Chunk)) faulty.Lies { return faulty.Lies{Outbox: f} }
	for want, lies := range map[string]faulty.Lies{
		"2 results for 3":      results(func(b *hetm.Batch) { b.Results = b.Results[:2] }),
		"4 results for 3":      results(func(b *hetm.Batch) { b.Results = append(b.Results, b.Results[0]) }),
		"ran none":             results(func(b *hetm.Batch) { clear(b.Results) }),
		"unknown status 5":     results(func(b *hetm.Batch) { b.Results[2].Status = 5 }),
		"of a region with 4":   results(func(b *hetm.Batch) { b.Results[2].Touched |= 1 << 4 }),
		"its lane had touched": results(func(b *hetm.Batch) { b.Results[1].Touched = 2 }),
		"after a failure":      results(func(b *hetm.Batch) { b.Results[0].Status = hetm.Conflict }),
		"it is final":          results(func(b *hetm.Batch) { b.Results[1].Status = hetm.Committed }),
		"output ends at":       results(func(b *hetm.Batch) { b.Results[2].Offset = 1<<32 - 4 }),
		"of its quota":         results(func(b *hetm.Batch) { b.Results[2].Offset, b.Results[2].Len = 0, 9 }),
		"7 bytes of result":    results(func(b *hetm.Batch) { b.Results[2].Len-- }),
		"partition 1, which":   results(func(b *hetm.Batch) { b.Results[2].Touched = 1 }),
		"partition 3, which":   outbox(func(c *hetm.Chunk) { c.Entries[1].Line = 3 * partition / hetm.LineSize }),
		"partition 2, which":   outbox(func(c *hetm.Chunk) { c.Entries[1] = hetm.Entry{Line: 2*partition/hetm.LineSize - 1, Lines: 2} }),
		"of a region of":       outbox(func(c *hetm.Chunk) { c.Entries[1].Line = rigSize / hetm.LineSize }),
		"bytes 0 to 0":         outbox(func(c *hetm.Chunk) { c.Entries = append(c.Entries, hetm.Entry{}) }),
		"sent 127":             outbox(func(c *hetm.Chunk) { c.Data = c.Data[1:] }),
		"sent 64":              outbox(func(c *hetm.Chunk) { c.Entries, c.Data = c.Entries[:1], c.Data[:64] }),
		"conflicts in":         {Conflicts: 1 << 4},
	} {
		t.Run(want, func(t *testing.T) {
			var fault atomic.Pointer[error]
			onHealth := func(cause error) { fault.CompareAndSwap(nil, &cause) }
			r := newRig(t, hetm.Options{}, dispatch.Options{Mode: dispatch.Affinity, OnHealth: onHealth}, devices.EmulatorOptions{Threads: 1})
			r.onCPU(step{op: add, n: 10})
			r.device.Lie(lies)
			steps := []step{{op: add, n: 1}, {op: add, n: 1}, {op: add, a: partition, n: 1}}
			job := dispatch.Job[*script]{Data: &script{steps, make([]int64, 3)}, OutputLimit: 24}
			for _, lane := range []uint16{0, 0, 1} {
				job.Requests = append(job.Requests, dispatch.Request{Home: dispatch.Device, Lane: lane})
			}
			r.dispatcher.Run(&job)
			r.device.Lie(faulty.Lies{})
			if cause := fault.Load(); cause == nil {
				t.Fatal("no fault")
			} else if !strings.Contains((*cause).Error(), want) {
				t.Fatalf("the fault is %v", *cause)
			}
			if got := job.Data.results; !slices.Equal(got, []int64{11, 12, 1}) || r.onCPU(step{}) != 12 || r.dispatcher.Stats().DeviceCommits != 0 {
				t.Errorf("results %v; %+v", got, r.dispatcher.Stats())
			}
			await(t, "equal replicas", func() bool { return r.Check() == nil })
		})
	}
}

func TestOnlyWritesThatMeetDeviceWorkCountAsRoundWrites(t *testing.T) {
	r := quietRig(t, hetm.Options{})
	r.onCPU(step{op: add, a: 64, n: 1})
	r.atLaunch(func(int) {
		r.onCPU(step{transfer, 64, partition, 0})
		r.onCPU(step{op: add, a: 64, n: 1})
		r.onCPU(step{op: load})
	})
	r.onDevice(step{op: load})
	r.onDevice(step{op: add, n: 1})
	if s := r.Stats(); s.CPURoundWrites != 2 || s.CPUWrites != 5 || s.Contests[1] != 1 {
		t.Errorf("%+v", s)
	}
}

// A batch that follows another with no cut between them is checked like any other.
func TestALaterBatchIsCheckedToo(t *testing.T) {
	for name, tc := range map[string]struct {
		options hetm.Options
		lie     hetm.Status
	}{
		"beside the copy back": {hetm.Options{RoundLength: 1, ChunkSize: 64}, 9},
		"final but not fresh":  {hetm.Options{RoundLength: time.Hour, NoEarlyValidation: true}, hetm.Committed},
	} {
		r := quietRig(t, tc.options)
		launches := 0
		r.device.Lie(faulty.Lies{Results: func(b *hetm.Batch) {
			if launches++; launches == 2 {
				b.Results[0].Status = tc.lie
			}
		}})
		r.twoBatches(t, step{op: add, n: 1}, step{op: load, a: 64}, func() {})
		if s := r.Stats(); s.DeviceFaults != 1 {
			t.Errorf("%s: %+v", name, s)
		}
	}
}

package dispatch

import (
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
)

type reporting struct {
	hetm.Pipeline
	width int
}

func (r reporting) Limits() hetm.Limits {
	return hetm.Limits{Calls: hetm.MaxCalls, Input: 4 << 20, Output: 12 << 20, Width: r.width}
}

func sizerFor(t *testing.T, o Options) sizer {
	t.Helper()
	resolved, err := o.resolve()
	if err != nil {
		t.Fatal(err)
	}
	return newSizer(resolved, o.MaxBatch == 0)
}

func batchOf(n, output int) *hetm.Batch {
	return &hetm.Batch{Calls: make([]hetm.Call, n), Results: make([]hetm.Result, n), Output: make([]byte, n*output)}
}

func TestBatchesAreSizedByTheirTimes(t *testing.T) {
	const us = time.Microsecond
	device := reporting{width: 20_000}
	for _, row := range []struct {
		name            string
		options         Options
		launch, perCall time.Duration
		output          int
		least, most     int
	}{
		{"a fast device", Options{Device: device}, 50 * us, 10, 76, hetm.MaxCalls, hetm.MaxCalls},
		{"a slow device", Options{Device: device}, 200 * us, 2 * us, 76, 1700, 2400},
		{"a narrow, fast device", Options{Device: reporting{width: 1}}, 50 * us, 200, 76, 18_000, 24_750},
		{"a higher ceiling", Options{Device: device, BatchLatency: 20_000 * us}, 0, 2 * us, 76, 7500, 10_000},
		{"launches past the ceiling", Options{Device: device}, 9000 * us, 0, 76, leastBatch, leastBatch},
		{"large values", Options{Device: device}, 50 * us, 10, 4096, 1500, 1600},
		{"a size that was asked for", Options{Device: device, MaxBatch: hetm.MaxCalls}, 200 * us, 2 * us, 317, 16_384, hetm.MaxCalls},
		{"a plain device", Options{}, 9000 * us, 0, 8, defaultBatch, defaultBatch},
	} {
		s := sizerFor(t, row.options)
		for range 40 {
			n := min(s.room(), s.limits.Output/row.output)
			s.learn(batchOf(n, row.output), row.launch+time.Duration(n)*row.perCall)
		}
		if n := s.room(); n < row.least || n > row.most {
			t.Errorf("%s: batches of %d, want %d to %d", row.name, n, row.least, row.most)
		}
	}
}

func TestBatchesShrinkToTheShadow(t *testing.T) {
	s := sizerFor(t, Options{Device: reporting{width: 4000}})
	s.learn(batchOf(10, 8), time.Second)
	b := batchOf(4000, 8)
	for i := range 1000 {
		b.Results[i].Status = hetm.Capacity
	}
	if s.learn(b, 4*time.Millisecond); s.room() != 4000 {
		t.Errorf("batches of %d after a slow small one, and refusals with room in the shadow", s.room())
	}
	b.Full = true
	if s.learn(b, time.Millisecond); s.room() != 3000 {
		t.Errorf("batches of %d after 3000 calls filled the shadow", s.room())
	}
}

func TestALongQueueFliesAsAPair(t *testing.T) {
	s := sizerFor(t, Options{Device: reporting{width: 20_000}})
	if first, second, short := s.share(9000), s.share(4500), s.share(2000); first != 4500 || second < 4500 || short < 2000 {
		t.Errorf("shares of %d and %d of 9000 requests, and %d of 2000", first, second, short)
	}
}

func TestStrandsGetLanesOfTheirOwn(t *testing.T) {
	var s strands
	const n = 3 * hetm.Lanes
	s.reset(2 * n)
	for i := range 2 * n {
		// The second time round, each lane has another name for the same number.
		r := Request{Lane: uint16(i%n%hetm.Lanes + i/n*hetm.Lanes), Strand: uint32(i % n / hetm.Lanes)}
		if lane := s.lane(&r, uint16(i)); int(lane) != i%n {
			t.Fatalf("request %d is on lane %d", i, lane)
		}
	}
}

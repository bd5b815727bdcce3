package paper

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	threadMiB  = 64
	threadKeys = 75_000 // about 40% of threadMiB
)

// scaling measures what two threads lose by sharing a cache.
func scaling(s *session) error {
	s.describe("Two threads on one cache",
		"Each thread has its own keys, and each set draws a new size from 50 to 1,000 B. A cache each has half the memory of the shared one.")
	var goals []goal
	for _, d := range []struct {
		name   string
		device deviceMaker
	}{{"no device", nil}, {"with a device", s.device()}} {
		shared, apart := s.threadsOn(1, d.device), s.threadsOn(2, d.device)
		for _, w := range []struct {
			name string
			gets int // percent
		}{{"sets", 0}, {"half gets", 50}, {"gets", 100}} {
			name := w.name + ", " + d.name
			add := func(suffix string, r *threadsRig) *Trial {
				return s.add(name+suffix, r, 2, func(d time.Duration) (Sample, error) {
					return afterLeadIn(d, func(d time.Duration) (Sample, error) { return r.run(w.gets, d) })
				})
			}
			goals = append(goals, ratioGoal(name+": one cache ÷ a cache each", "", 0.9, add(", one cache", shared), add(", a cache each", apart)))
		}
	}
	err := s.measure(goals...)
	s.judge(goals...)
	return err
}

// threadsRig is two threads with disjoint keys, on one cache or on two.
type threadsRig struct {
	memory      int // for each thread
	keys, batch int // likewise
	device      deviceMaker

	caches  []*cache.Cache
	threads [2]*submitter
}

func (s *session) threadsOn(caches int, device deviceMaker) *threadsRig {
	memory := s.opts.scaled(threadMiB, 4)
	return &threadsRig{memory: memory, keys: threadKeys * (memory >> 20) / threadMiB, batch: s.opts.Batch, device: device, caches: make([]*cache.Cache, caches)}
}

func (r *threadsRig) open() error {
	spec := workload.Default()
	spec.Keys, spec.ValueSize, spec.Resize = r.keys, workload.LogUniform(50, 1000), true
	source, err := workload.NewSource(spec)
	if err != nil {
		return err
	}
	for i := range r.caches {
		threads := len(r.threads) / len(r.caches)
		o := cache.Options{
			Memory: int64(threads * r.memory), MaxValue: 4096,
			Region: hetm.Options{DeviceTimeout: deviceTimeout}, Dispatch: dispatch.Options{Workers: threads},
		}
		if r.device != nil {
			if o.Dispatch.Device, err = r.device(); err != nil {
				return err
			}
		}
		if r.caches[i], err = cache.New(o); err != nil {
			return err
		}
	}
	for i := range r.threads {
		r.threads[i] = &submitter{cache: r.caches[i%len(r.caches)], source: source, sizes: source.Stream(i)}
	}
	// Four times over is more than the memory, so cleaning has begun.
	return r.together(func(i int, s *submitter) (err error) {
		for pass := 0; pass < 4 && err == nil; pass++ {
			err = s.fill(i*r.keys, (i+1)*r.keys)
		}
		return err
	})
}

func (r *threadsRig) together(work func(i int, s *submitter) error) error {
	errs := make([]error, len(r.threads))
	var running sync.WaitGroup
	for i, s := range r.threads {
		running.Go(func() { errs[i] = work(i, s) })
	}
	running.Wait()
	return errors.Join(errs...)
}

func (r *threadsRig) deviceCommits() (commits uint64) {
	for _, c := range r.caches {
		commits += c.Stats().Dispatch.DeviceCommits
	}
	return commits
}

func (r *threadsRig) run(getPercent int, d time.Duration) (Sample, error) {
	before := r.deviceCommits()
	var answered [len(r.threads)]uint64
	watch := startStopwatch()
	err := r.together(func(i int, s *submitter) error {
		requests, count := make([]request, r.batch), uint64(0)
		for more := true; more; more = time.Since(watch.began) < d {
			for k := range requests {
				key := s.sizes.NextKey()
				if requests[k] = request(i*r.keys) + request(key); (int(key)+k)%100 >= getPercent {
					requests[k] |= isSet
				}
			}
			if err := s.submit(requests); err != nil {
				return err
			}
			count += uint64(len(requests))
		}
		answered[i] = count
		return nil
	})
	sample := watch.stop()
	sample.DeviceCommits = r.deviceCommits() - before
	sample.CPUCommits = answered[0] + answered[1] - sample.DeviceCommits
	return sample, err
}

func (r *threadsRig) check() error {
	var items uint64
	for _, c := range r.caches {
		if err := c.Check(); err != nil {
			return err
		}
		items += c.Stats().Items
	}
	if want := len(r.threads) * r.keys; items != uint64(want) {
		return fmt.Errorf("%d items are held of the %d that were set", items, want)
	}
	return nil
}

func (r *threadsRig) close() (err error) {
	for _, c := range r.caches {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	clear(r.caches)
	r.threads = [2]*submitter{}
	return err
}

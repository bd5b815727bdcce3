package paper

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	cacheMiB  = 256
	cacheKeys = 1_000_000
	// requestsPerKey sizes the traces: long enough that replaying one in a circle
	// leaves the processor's caches as cold as fresh draws would.
	requestsPerKey = 4
)

// request is a key's number and, in the top bit, whether it is a set.
type request uint32

const isSet request = 1 << 31

// cacheRig runs gets and sets on a real cache, with one CPU worker.
type cacheRig struct {
	opts   cache.Options
	device deviceMaker
	spec   workload.Spec
	batch  int

	cache  *cache.Cache
	source *workload.Source
	// traces holds requests drawn beforehand, by home; Anywhere has them all.
	traces     map[dispatch.Side][]request
	submitters []*submitter
	fault      atomic.Pointer[error]
}

// cacheTraffic is a share of gets and a skew, on the paper's keys and values.
type cacheTraffic struct{ gets, zipf float64 }

var (
	paperTraffic  = cacheTraffic{0.999, 0.5}
	skewedTraffic = cacheTraffic{0.9, 0.99}
)

func (s *session) plainCache(traffic cacheTraffic, guest hetm.Guest) *cacheRig {
	spec := workload.Default()
	spec.Keys, spec.GetRatio, spec.Zipf = int(cacheKeys*s.opts.Scale), traffic.gets, traffic.zipf
	memory := s.opts.scaled(cacheMiB, 2)
	return &cacheRig{spec: spec, batch: s.opts.Batch, submitters: make([]*submitter, s.opts.Submitters), opts: cache.Options{
		Memory:   int64(memory),
		MaxValue: min(1<<20, memory/cacheMiB), // a scaled cache keeps some partitions
		Region:   hetm.Options{Guest: guest, DeviceTimeout: deviceTimeout},
		Dispatch: dispatch.Options{Workers: 1},
	}}
}

func (s *session) sharedCache(traffic cacheTraffic, mode dispatch.Mode) *cacheRig {
	r := s.plainCache(traffic, "")
	r.device, r.opts.Dispatch.Mode = s.device(), mode
	return r
}

func (r *cacheRig) open() (err error) {
	if r.source, err = workload.NewSource(r.spec); err != nil {
		return err
	}
	o := r.opts
	o.Dispatch.OnHealth = func(cause error) {
		if cause != nil {
			r.fault.Store(&cause)
		}
	}
	if r.device != nil {
		if o.Dispatch.Device, err = r.device(); err != nil {
			return err
		}
	}
	if r.cache, err = cache.New(o); err != nil {
		return err
	}
	for i := range r.submitters {
		r.submitters[i] = &submitter{cache: r.cache, source: r.source, sizes: r.source.Stream(i)}
	}
	r.drawTraces()
	// Later sets keep their sizes, and so touch no new page.
	return r.submitters[0].fill(0, r.spec.Keys)
}

func (r *cacheRig) drawTraces() {
	all := make([]request, requestsPerKey*r.spec.Keys)
	var homed [2][]request
	var key []byte
	stream := r.source.Stream(0)
	for i := range all {
		n := stream.NextKey()
		if all[i] = request(n); !stream.NextIsGet() {
			all[i] |= isSet
		}
		key = r.source.AppendKey(key[:0], n)
		side := &homed[r.cache.Home(key)-dispatch.CPU]
		*side = append(*side, all[i])
	}
	r.traces = map[dispatch.Side][]request{dispatch.Anywhere: all, dispatch.CPU: homed[0], dispatch.Device: homed[1]}
}

func (r *cacheRig) check() error {
	if items := r.cache.Stats().Items; items != uint64(r.spec.Keys) {
		return fmt.Errorf("the cache holds %d items of the %d that were set", items, r.spec.Keys)
	}
	return r.cache.Check()
}

func (r *cacheRig) close() error {
	c := r.cache
	r.cache, r.traces = nil, nil
	clear(r.submitters)
	if c == nil {
		return nil
	}
	return c.Close()
}

// arrivals gives the home of the keys in a submitter's nth batch.
type arrivals func(submitter, n int) dispatch.Side

// idle is the home of a submitter that takes no part.
const idle = dispatch.Device + 1

func allFrom(home dispatch.Side) arrivals { return func(int, int) dispatch.Side { return home } }

// eachItsOwn gives each side half of the submitters, so that neither queue
// runs dry however the sides' speeds differ.
func eachItsOwn(submitter, _ int) dispatch.Side { return dispatch.CPU + dispatch.Side(submitter%2) }

// halfOf keeps one side's part of eachItsOwn: the same submitters and keys.
func halfOf(side dispatch.Side) arrivals {
	return func(submitter, n int) dispatch.Side {
		if eachItsOwn(submitter, n) != side {
			return idle
		}
		return side
	}
}

// starved takes a percentage of the device's half of the arrivals and gives it to
// the CPU. A device as fast as the CPU must then steal that much of its work.
func starved(percent int) arrivals {
	return func(submitter, n int) dispatch.Side {
		if _, u := math.Modf(float64(submitter)*math.Sqrt2 + float64(n)*math.Phi); u < float64(100-percent)/200 {
			return dispatch.Device
		}
		return dispatch.CPU
	}
}

func (s *session) onCache(name string, r *cacheRig, cores int, a arrivals) *Trial {
	return s.add(name, r, cores, func(d time.Duration) (Sample, error) {
		return afterLeadIn(d, func(d time.Duration) (Sample, error) {
			if cores > 1 {
				return r.run(a, d, func() {})
			}
			// Submitters do not keep to a side, so a baseline has each CPU for half of its time.
			s.seats.confine(s.seats.cpu)
			return r.run(a, d, sync.OnceFunc(func() { s.seats.confine(s.seats.device) }))
		})
	})
}

// afterLeadIn first runs untimed for a while, so that a short run does not pay
// for the processor's caches, or a dispatcher's habits, that the last trial left.
func afterLeadIn(d time.Duration, run func(time.Duration) (Sample, error)) (Sample, error) {
	if _, err := run(d / 4); err != nil {
		return Sample{}, err
	}
	return run(d)
}

func (r *cacheRig) run(a arrivals, d time.Duration, pastHalfway func()) (Sample, error) {
	before, watch := r.cache.Stats(), startStopwatch()
	errs := make([]error, len(r.submitters))
	var answered atomic.Uint64
	var running sync.WaitGroup
	for i, s := range r.submitters {
		if a(i, 0) == idle {
			continue
		}
		running.Go(func() {
			for elapsed := time.Duration(0); elapsed <= d && errs[i] == nil; elapsed = time.Since(watch.began) {
				if elapsed > d/2 {
					pastHalfway()
				}
				requests := r.next(i, a(i, s.batches))
				errs[i] = s.submit(requests)
				answered.Add(uint64(len(requests)))
			}
		})
	}
	running.Wait()
	sample, after := watch.stop(), r.cache.Stats()
	sample.note(before.Region, after.Region)
	from, to := before.Dispatch, after.Dispatch
	sample.CPUCommits, sample.DeviceCommits = to.CPUCommits-from.CPUCommits, to.DeviceCommits-from.DeviceCommits
	sample.CPUSteals, sample.DeviceSteals = to.CPUSteals-from.CPUSteals, to.DeviceSteals-from.DeviceSteals

	if fault := r.fault.Load(); fault != nil {
		return sample, *fault
	}
	for _, err := range errs {
		if err != nil {
			return sample, err
		}
	}
	if sample.commits() != answered.Load() {
		return sample, fmt.Errorf("%d operations were answered, but %d commits counted", answered.Load(), sample.commits())
	}
	return sample, nil
}

// submitter stands for a connection: it waits for each batch before the next.
type submitter struct {
	cache   *cache.Cache
	source  *workload.Source
	sizes   *workload.Stream
	batch   cache.Batch
	text    []byte
	batches int
}

// next returns a batch from the submitter's own stretch of a trace.
func (r *cacheRig) next(index int, home dispatch.Side) []request {
	s, trace := r.submitters[index], r.traces[home]
	at := (index*len(trace)/len(r.submitters) + s.batches*r.batch) % max(1, len(trace)-r.batch)
	s.batches++
	return trace[at:min(at+r.batch, len(trace))]
}

// fill sets a range of keys.
func (s *submitter) fill(first, end int) error {
	sets := make([]request, 0, hetm.Lanes)
	for key := first; key < end; {
		for sets = sets[:0]; key < end && len(sets) < cap(sets); key++ {
			sets = append(sets, request(key)|isSet)
		}
		if err := s.submit(sets); err != nil {
			return err
		}
	}
	return nil
}

var errWrongValue = errors.New("a get returned a wrong value")

func (s *submitter) submit(requests []request) error {
	b, text := &s.batch, s.text[:0]
	b.Reset()
	for _, q := range requests {
		start, n := len(text), uint32(q&^isSet)
		text = s.source.AppendKey(text, n)
		key := text[start:]
		if q&isSet == 0 {
			b.Add(cache.Get, key)
			continue
		}
		start = len(text)
		text = workload.AppendValue(text, key, s.sizes.NextValueSize(n))
		b.Add(cache.Set, key).Value = text[start:]
	}
	s.text = text
	for b.Pending() {
		ops := s.cache.Do(b)
		for i := range ops {
			switch op := &ops[i]; {
			case op.Result.Status != cache.OK:
				return fmt.Errorf("key %s: an operation of kind %d ended with status %d", op.Key, op.Kind, op.Result.Status)
			case op.Kind == cache.Get && (len(op.Result.Value) == 0 || !workload.ValueMatches(op.Key, op.Result.Value)):
				return fmt.Errorf("key %s: %w", op.Key, errWrongValue)
			}
		}
	}
	return nil
}

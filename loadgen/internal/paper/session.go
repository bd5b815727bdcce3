package paper

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

var experiments = []struct {
	names []string
	// eachBus repeats it on every bus; otherwise it runs on the first.
	eachBus bool
	run     func(*session) error
}{
	{[]string{"fig2"}, false, instrumentation},
	{[]string{"fig3", "fig4"}, true, roundLengths},
	{[]string{"fig5"}, true, contention},
	{[]string{"fig6"}, true, stealing},
	{[]string{"zipf"}, true, skew},
	{[]string{"counter"}, false, sharedCounter},
	{[]string{"guests"}, false, guests},
	{[]string{"scaling"}, false, scaling},
}

// Names lists the experiments.
func Names() (names []string) {
	for _, e := range experiments {
		names = append(names, e.names...)
	}
	return names
}

// Run runs the experiments. After an error or an interruption it returns those
// that were complete. It changes GOMAXPROCS while it runs.
func Run(ctx context.Context, o Options) (*Results, error) {
	results := &Results{Options: o, Machine: trial.Machine()}
	if err := o.Validate(); err != nil {
		return results, err
	}
	buses := o.Buses
	if o.Device == OpenCL {
		if _, err := devices.ListOpenCL(); err != nil {
			return results, err
		}
		buses = []string{string(OpenCL)}
	}
	for _, e := range experiments {
		if len(o.Only) > 0 && !slices.ContainsFunc(e.names, func(name string) bool { return slices.Contains(o.Only, name) }) {
			continue
		}
		for i, bus := range buses {
			if i > 0 && !e.eachBus {
				break
			}
			s := &session{ctx: ctx, opts: o, Experiment: &Experiment{Name: e.names[0], Bus: bus, plots: map[string]chart.Chart{}}}
			fmt.Fprintf(o.Log, "%s (%s)\n", s.Name, bus)
			began := time.Now()
			if err := e.run(s); err != nil {
				return results, fmt.Errorf("%s (%s): %w", s.Name, bus, err)
			}
			s.Seconds = time.Since(began).Seconds()
			if o.Trial != "" {
				s.Figures, s.plots, s.tables = nil, nil, nil
			}
			if o.TargetsOnly {
				s.plots, s.tables = nil, nil
			}
			if len(s.Trials) > 0 {
				results.Experiments = append(results.Experiments, s.Experiment)
			}
		}
	}
	if len(results.Experiments) == 0 && o.Trial == "" {
		return results, errors.New("these experiments have no targets: leave out --targets")
	}
	if len(results.Experiments) == 0 {
		return results, fmt.Errorf("--trial %q matches nothing: give part of a name from an experiment's table of trials", o.Trial)
	}
	return results, nil
}

// Trial is one load on one rig, and its repetitions.
type Trial struct {
	Name    string   `json:"name"`
	Samples []Sample `json:"samples"`

	rig   rig
	cores int
	run   func(time.Duration) (Sample, error)
}

func (t *Trial) each(figure func(Sample) float64) trial.Series { return trial.Each(t.Samples, figure) }

func (t *Trial) starved() (runs int) {
	for _, s := range t.Samples {
		if s.starved() {
			runs++
		}
	}
	return runs
}

func (t *Trial) rate() trial.Series { return t.each(Sample.throughput) }

// rig is what trials run on.
type rig interface {
	open() error
	// check verifies the workload's invariants and that the replicas agree.
	check() error
	close() error
}

// session is one experiment under way.
type session struct {
	*Experiment
	ctx     context.Context
	opts    Options
	pending []*Trial
	seats   seating
	reps    int           // so far
	waited  time.Duration // for two cores
}

// add queues a trial for the next measure. A rig's first trial also warms it, so
// it should be the one that needs the largest buffers.
func (s *session) add(name string, r rig, cores int, run func(time.Duration) (Sample, error)) *Trial {
	t := &Trial{Name: name, rig: r, cores: cores, run: run}
	if strings.Contains(name, s.opts.Trial) {
		s.pending = append(s.pending, t)
	}
	return t
}

// measure runs the queued trials. The goals' trials go on until those settle, on
// fresh rigs: how the system backs a rig's memory can move its speed by a fifth
// for as long as it lives.
func (s *session) measure(goals ...goal) error {
	trials := s.pending
	if s.opts.TargetsOnly {
		trials = trialsOf(goals, trials)
	}
	s.Trials, s.pending = append(s.Trials, trials...), nil
	err := s.onFreshRigs(trials)
	// A goal that leaves never returns, so each goal's samples stay paired.
	goals = slices.Clone(goals)
	for end := time.Now().Add(s.opts.Settle); err == nil && s.opts.Trial == "" && time.Now().Before(end); {
		if goals = slices.DeleteFunc(goals, goal.settled); len(goals) == 0 {
			break
		}
		trials = trialsOf(goals, trials)
		err = s.onFreshRigs(trials)
	}
	return err
}

// onFreshRigs opens the trials' rigs, has the trials take turns, and then checks
// and closes the rigs.
func (s *session) onFreshRigs(trials []*Trial) (err error) {
	var rigs []rig
	defer func() {
		for _, r := range rigs {
			if err == nil {
				err = r.check()
			}
			err = errors.Join(err, r.close())
		}
		// Left to the background scavenger, this would disturb the next trials.
		debug.FreeOSMemory()
	}()
	var firsts []*Trial
	for _, t := range trials {
		if !slices.ContainsFunc(firsts, func(first *Trial) bool { return first.rig == t.rig }) {
			firsts = append(firsts, t)
		}
	}
	// Memory that is asked for first may be better backed, so the order turns too.
	for _, t := range trial.Turns(firsts, s.reps/s.opts.Reps) {
		rigs = append(rigs, t.rig)
		if err := t.rig.open(); err != nil {
			return err
		}
		if _, err := s.time(t, s.opts.Duration/2); err != nil {
			return err
		}
	}
	runtime.GC()
	for range s.opts.Reps {
		if err := s.repeat(trials, s.reps); err != nil {
			return err
		}
		s.reps++
	}
	return nil
}

// repeat runs each trial once.
func (s *session) repeat(trials []*Trial, rep int) error {
	oneCore := slices.ContainsFunc(trials, func(t *Trial) bool { return t.cores > 1 }) && s.lacksTwoCores()
	if ns := lineRoundTrip(); ns > 0 {
		s.RoundTrips = append(s.RoundTrips, ns)
	}
	for _, t := range trial.Turns(trials, rep) {
		sample, err := s.timeWarm(t)
		if err != nil {
			return err
		}
		sample.SharedCore = oneCore && t.cores > 1
		t.Samples = append(t.Samples, sample)
	}
	return nil
}

// lacksTwoCores waits for them, for up to Options.Settle in one experiment.
func (s *session) lacksTwoCores() bool {
	const pause = 100 * time.Millisecond
	for ; sharingOneCore(); s.waited += pause {
		if s.waited >= s.opts.Settle || s.ctx.Err() != nil || runtime.NumCPU() < 2 {
			return true
		}
		time.Sleep(pause)
	}
	return false
}

// timeWarm takes a run again, a few times at most, if buffers grew in it. Long
// rounds need several runs to reach their size, and new memory is slow to touch.
func (s *session) timeWarm(t *Trial) (sample Sample, err error) {
	const tries, growth = 5, 4 << 20
	for range tries {
		before := allocated()
		if sample, err = s.time(t, s.opts.Duration); err != nil || allocated()-before < growth {
			break
		}
	}
	return sample, err
}

// time holds the whole process to the trial's cores, so that a side running
// alone cannot borrow the other's core to make its input or to copy back.
func (s *session) time(t *Trial, d time.Duration) (Sample, error) {
	if s.ctx.Err() != nil {
		return Sample{}, errors.New("interrupted")
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(t.cores))
	s.seats = newSeating(s.reps)
	defer s.seats.release()
	sample, err := t.run(d)
	if err != nil {
		err = fmt.Errorf("%s: %w", t.Name, err)
	}
	return sample, err
}

// deviceTimeout is long, because the rounds are: validating one may take seconds.
const deviceTimeout = time.Minute

// deviceMaker makes a rig's device. A rig without one has a nil maker.
type deviceMaker func() (hetm.Device, error)

func (s *session) device() deviceMaker { return s.deviceWith(devices.PRSTM, 1) }

func (s *session) deviceWith(guest devices.Guest, threads int) deviceMaker {
	return func() (hetm.Device, error) {
		if s.opts.Device == OpenCL {
			return devices.NewOpenCL(devices.OpenCLOptions{Device: s.opts.OpenCLDevice})
		}
		o := devices.EmulatorOptions{Guest: guest, Threads: threads}
		if s.Bus == pcieBus {
			o.Bus = devices.PCIe()
		}
		return devices.NewEmulator(o)
	}
}

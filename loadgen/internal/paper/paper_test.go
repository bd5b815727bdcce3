package paper

import (
	"context"
	"encoding/json"
	"encoding/xml"
	"errors"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/rtm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

func quick() Options {
	o := Defaults()
	o.Scale, o.Duration, o.Reps, o.Submitters, o.Batch = 0.002, time.Millisecond, 1, 8, 64
	o.Rounds, o.ConflictRound = []time.Duration{time.Millisecond, 2 * time.Millisecond}, time.Millisecond
	o.Buses, o.Settle = []string{freeBus}, 0
	return o
}

func quickSession(t *testing.T) *session {
	return &session{ctx: t.Context(), opts: quick(), Experiment: &Experiment{Bus: freeBus}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func opened[R rig](t *testing.T, r R) R {
	t.Helper()
	t.Cleanup(func() { must(t, r.close()) })
	must(t, r.open())
	return r
}

func TestEveryExperiment(t *testing.T) {
	procs := runtime.GOMAXPROCS(0)
	results, err := Run(t.Context(), quick())
	must(t, err)
	if now := runtime.GOMAXPROCS(0); now != procs {
		t.Errorf("GOMAXPROCS went from %d to %d", procs, now)
	}
	trials := map[string]int{"fig2": 20, "fig3": 16, "fig5": 26, "fig6": 13, "zipf": 13, "scaling": 12, "counter": 18, "guests": 18}
	if _, err := rtm.Open(); err == nil {
		trials["guests"] += 6
	}
	if len(results.Experiments) != len(trials) {
		t.Errorf("%d experiments, want %d", len(results.Experiments), len(trials))
	}
	for _, e := range results.Experiments {
		if len(e.Trials) != trials[e.Name] || len(e.Figures) == 0 {
			t.Errorf("%s has %d figures and %d trials, want %d trials", e.Name, len(e.Figures), len(e.Trials), trials[e.Name])
		}
		for _, tr := range e.Trials {
			if s := tr.Samples[0]; !fitsName(e.Name+" "+tr.Name, s) {
				t.Errorf("%s %s (%s) is not what its name says: %+v", e.Name, tr.Name, e.Bus, s)
			}
		}
	}

	dir := t.TempDir()
	must(t, results.WriteFiles(dir))
	read := func(path string) []byte {
		text, err := os.ReadFile(path)
		must(t, err)
		return text
	}
	plots, err := filepath.Glob(filepath.Join(dir, "*.svg"))
	must(t, err)
	if inline := strings.Count(string(read(filepath.Join(dir, "index.html"))), "<svg"); len(plots) != 6 || inline != 6 {
		t.Errorf("%d plots in files and %d in the page, want 6", len(plots), inline)
	}
	for _, path := range plots {
		if svg := read(path); xml.Unmarshal(svg, new(struct{})) != nil || strings.Contains(string(svg), "NaN") {
			t.Errorf("%s is malformed", filepath.Base(path))
		}
	}
	var saved Results
	must(t, json.Unmarshal(read(filepath.Join(dir, "results.json")), &saved))
	if len(saved.Experiments) != len(results.Experiments) {
		t.Errorf("results.json has %d experiments", len(saved.Experiments))
	}
}

func fitsName(name string, s Sample) bool {
	has := func(part string) bool { return strings.Contains(name, part) }
	switch {
	case has("CPU-only"), has("uninstrumented"), has("guests"):
		return s.CPUCommits > 0 && s.Calls == 0 && s.BytesToDevice == 0
	case has("logged"):
		return s.CPUCommits > 0 && s.DeviceCommits == 0
	case has("zipf device-only"), has("fig6 device-only"):
		return s.DeviceCommits > 0 && s.CPUSteals == 0 // a set may need the CPU's cleaner
	case has("device-only"), has("×"):
		return s.CPUCommits == 0 && s.DeviceCommits > 0 && s.BytesToHost > 0
	case has("SHeTM"), has("basic"), has(" 0% conflicts"), has("both sides, reduction"):
		return s.CPUCommits > 0 && s.DeviceCommits > 0 && s.RoundsAborted == 0
	case has("no conflicts"):
		return s.CPUCommits > 0 && s.DeviceCommits > 0 && s.DeviceSteals+s.CPUSteals == 0
	case has("steal 100%"):
		return s.CPUCommits > 0 && s.DeviceSteals == s.DeviceCommits
	}
	return s.CPUCommits > 0
}

// A round that a loaded machine ends before its conflict escapes it, so this
// waits for one that does not.
func TestConflictsDiscardWorkOnEveryDevice(t *testing.T) {
	for _, device := range testdevice.All() {
		t.Run(device.Name, func(t *testing.T) {
			r := quickSession(t).sharedRegion(hetm.Options{RoundLength: 5 * time.Millisecond})
			r.device = func() (hetm.Device, error) { return device.New(t), nil }
			opened(t, r)
			for _, counter := range []counting{noCounter, byReadAndWrite, byReduction} {
				s, err := r.run(regionLoad{mix: mix{reads: 40, updates: 50, counter: counter}, sides: deviceSide}, 0)
				if must(t, err); s.DeviceCommits == 0 {
					t.Errorf("counter %d: the device committed nothing", counter)
				}
			}
			var discarded uint64
			for try := 0; try < 200 && discarded == 0; try++ {
				s, err := r.run(regionLoad{mix: w1(100), sides: bothSides, conflicts: conflicts{2, 2}}, 0)
				must(t, err)
				discarded = s.DeviceDiscarded
			}
			if discarded == 0 {
				t.Error("no injected conflict discarded anything")
			}
			must(t, r.check())
		})
	}
}

func TestShareOfDoomedRounds(t *testing.T) {
	for _, c := range []conflicts{{0, 1}, {1, 5}, {1, 2}, {4, 5}, {5, 5}} {
		f, doomed, rounds := newFeeder(), 0, 0
		for f.start(feeding{conflicts: c, round: time.Second}); f.busy.Load(); rounds++ {
			for range 2 {
				if f.strikeDue(time.Now().Add(time.Second)) {
					doomed++
				}
			}
			var b hetm.Batch
			f.Fill(&b)
			f.Settle(&b)
		}
		if doomed != c.doomed || rounds != c.of {
			t.Errorf("%d of %d rounds were doomed, want %+v", doomed, rounds, c)
		}
	}
}

func TestGeneratorKeepsItsMixAndItsZone(t *testing.T) {
	r := &regionRig{size: 1 << 20}
	g := r.generator(mix{reads: 4, updates: 30, confined: true}, 1)
	const draws = 20_000
	updates, seen := 0, map[uint32]bool{}
	for range draws {
		var tx transaction
		g.next(&tx)
		updates += int(tx.writes) / writesPerUpdate
		seen[tx.first] = true
		if tx.first < g.first || tx.first+tx.words > g.first+g.words || tx.first%g.zoneWords != 0 || tx.words != g.zoneWords {
			t.Fatalf("%+v is not one zone of the upper half", tx)
		}
	}
	if share := float64(updates) / draws; math.Abs(share-0.3) > 0.02 || len(seen) != zones/2 {
		t.Errorf("%.2f are updates, in %d zones", share, len(seen))
	}
}

func TestStarvedArrivals(t *testing.T) {
	for steal, want := range map[int]int{0: 500, 20: 400, 80: 100, 100: 0} {
		got := 0
		for n := range 1000 {
			if starved(steal)(n%8, n/8) == dispatch.Device {
				got++
			}
		}
		if got < want*9/10 || got > want*11/10 {
			t.Errorf("steal %d%%: %d of 1000 batches are the device's, want %d", steal, got, want)
		}
	}
}

func TestChecksCanFail(t *testing.T) {
	s := quickSession(t)
	region := opened(t, s.sharedRegion(hetm.Options{}))
	must(t, region.check())
	region.worker.Irrevocably(func(tx hetm.Tx) { tx.Store(64, 1) })
	if region.check() == nil {
		t.Error("a stray write went unnoticed")
	}

	c := opened(t, s.plainCache(paperTraffic, ""))
	must(t, c.check())
	var b cache.Batch
	b.Add(cache.Set, c.source.AppendKey(nil, 0)).Value = []byte("not the key's value")
	b.Add(cache.Delete, c.source.AppendKey(nil, 1))
	c.cache.Do(&b)
	if err := c.submitters[0].submit([]request{0}); !errors.Is(err, errWrongValue) {
		t.Errorf("a wrong value gave %v", err)
	}
	if c.submitters[0].submit([]request{1}) == nil || c.check() == nil {
		t.Error("a lost item went unnoticed")
	}
}

func trialOf(waited float64, commits ...uint64) *Trial {
	t := &Trial{}
	for _, n := range commits {
		t.Samples = append(t.Samples, Sample{Seconds: 1, Waited: waited, CPUCommits: n})
	}
	return t
}

func TestFiguresAreMediansOfRatios(t *testing.T) {
	var e Experiment
	e.judge(ratioGoal("", "", 2, trialOf(0, 10, 2, 9), trialOf(0, 10, 1, 3)))
	if f := e.Figures[0]; f.Median != 2 || f.Min != 1 || f.Max != 3 {
		t.Errorf("%+v", f)
	}
}

func TestOnlySoundFiguresGetAVerdict(t *testing.T) {
	baseline := trialOf(0, 100, 100, 100, 100, 100)
	for want, judged := range map[string]*Trial{
		"met":    trialOf(0, 90, 91, 92, 93, 94),
		"MISSED": trialOf(0, 80, 81, 82, 83, 84),
		"inconclusive: the range spans the target": trialOf(0, 89, 91, 92, 93, 94),
		"inconclusive: runs lacked their cores":    trialOf(0.5, 90, 91, 92, 93, 94),
		"inconclusive: too few runs":               trialOf(0, 95),
		"inconclusive: better than is possible":    trialOf(0, 120, 121, 122, 123, 124),
	} {
		var e Experiment
		g := ratioGoal("", "", 0.9, judged, baseline)
		g.possible = noBetterThanIdeal
		e.judge(g)
		if got := e.Figures[0].Target; got.String() != want || got.Met != (want == "met") {
			t.Errorf("got %q, want %s", got, want)
		}
	}
}

type emptyRig struct{}

func (emptyRig) open() error  { return nil }
func (emptyRig) check() error { return nil }
func (emptyRig) close() error { return nil }

func TestTrialsRepeatUntilTheirFigureSettles(t *testing.T) {
	s := quickSession(t)
	s.opts.Settle = time.Hour
	add := func(noisyRuns int) *Trial {
		runs := 0
		return s.add("", emptyRig{}, 1, func(time.Duration) (Sample, error) {
			if runs++; runs <= noisyRuns {
				return Sample{Seconds: 1, CPUCommits: uint64(50 + 100*(runs%2))}, nil
			}
			return Sample{Seconds: 1, CPUCommits: 100}, nil
		})
	}
	baseline, steady, noisy, unjudged := add(0), add(0), add(30), add(0)
	must(t, s.measure(ratioGoal("", "", 0.9, steady, baseline), ratioGoal("", "", 0.9, noisy, baseline)))
	if len(unjudged.Samples) != 1 || len(steady.Samples) != leastToSettle || len(noisy.Samples) <= 30 || len(baseline.Samples) != len(noisy.Samples) {
		t.Errorf("runs: %d without a target, %d steady, %d noisy, %d of the baseline", len(unjudged.Samples), len(steady.Samples), len(noisy.Samples), len(baseline.Samples))
	}
}

func TestSharingACoreIsNoticed(t *testing.T) {
	if timeWaited() == 0 {
		t.Skip("the kernel keeps no scheduler statistics")
	}
	threads := 4 * runtime.NumCPU()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(threads))
	watch := startStopwatch()
	var spinning sync.WaitGroup
	for range threads {
		spinning.Go(func() {
			for trial.ProcessTime()-watch.cpu < time.Duration(threads)*20*time.Millisecond {
			}
		})
	}
	spinning.Wait()
	if s := watch.stop(); !s.starved() {
		t.Errorf("%d busy threads on %d CPUs: %+v", threads, runtime.NumCPU(), s)
	}
}

func TestOneTrial(t *testing.T) {
	o := quick()
	o.Trial, o.Buses, o.Reps = "steal 80%, CPU", []string{freeBus, pcieBus}, 2
	results, err := Run(t.Context(), o)
	must(t, err)
	if len(results.Experiments) != 4 {
		t.Fatalf("%d experiments, want the two on the cache, on each bus", len(results.Experiments))
	}
	if e := results.Experiments[0]; len(e.Trials) != 1 || len(e.Trials[0].Samples) != 2 || len(e.Figures) != 0 {
		t.Errorf("got %+v", e)
	}
	o.Trial = "no such trial"
	if _, err := Run(t.Context(), o); err == nil {
		t.Error("a name that matches nothing was accepted")
	}
}

func TestInterruption(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if results, err := Run(ctx, quick()); err == nil || len(results.Experiments) != 0 {
		t.Errorf("got %d experiments and %v", len(results.Experiments), err)
	}
}

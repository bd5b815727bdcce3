package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// Suite names a set of workloads.
type Suite string

// All is every one of [Suites].
const (
	Speed  Suite = "speed"
	Tail   Suite = "tail"
	Memory Suite = "memory"
	Stalls Suite = "stalls"
	All    Suite = "all"
)

// Suites lists the suites in the order in which they run.
var Suites = []Suite{Speed, Tail, Memory, Stalls}

func (s Suite) includes(other Suite) bool { return s == All || s == other }

// Options selects what to measure. Empty lists select the defaults.
type Options struct {
	Suite     Suite    `json:"suite"`
	Workloads []string `json:"workloads"`
	Servers   []string `json:"servers"`
	// Traces are workloads of the memory suite, each as FILE,MIB,BYTES.
	Traces []string `json:"traces"`
	Reps   int      `json:"reps"`
	// Starts is how many times the servers of a speed workload are started, each for Reps runs; 0 is once.
	Starts int `json:"starts"`
	// Duration is the length of one run.
	Duration time.Duration `json:"duration_ns"`
	// Scale multiplies the key counts and memory of the speed and stalls suites.
	Scale   float64 `json:"scale"`
	Threads int     `json:"threads"`
	// Unpinned lets the servers use every CPU, the client's included.
	Unpinned bool `json:"unpinned"`

	Device         string   `json:"device"`
	HetmcachedArgs []string `json:"hetmcached_args"`
	BaselineArgs   []string `json:"baseline_args"`
	// HetmcachedPath is searched for when empty.
	HetmcachedPath string `json:"-"`
	MemcachedPath  string `json:"-"`
	BaselinePath   string `json:"-"`
	// NullCommand runs the null responder, given -l, -p and --value-size.
	NullCommand []string `json:"-"`
	// Log receives a line for each step.
	Log io.Writer `json:"-"`
}

// Results is everything that a comparison measured.
type Results struct {
	Date    time.Time `json:"date"`
	Machine string    `json:"machine"`
	Options Options   `json:"options"`
	// ServerCPUs and ClientCPUs are empty where nothing could be pinned.
	ServerCPUs []int             `json:"server_cpus"`
	ClientCPUs []int             `json:"client_cpus"`
	Versions   map[Server]string `json:"versions"`
	// IO is the network path of each server that names one.
	IO map[Server]string `json:"io"`

	Speed   []SpeedResult  `json:"speed,omitempty"`
	Latency []LatencyCurve `json:"latency,omitempty"`
	Memory  []CheckResult  `json:"memory,omitempty"`
	Stalls  []CheckResult  `json:"stalls,omitempty"`
	Targets []Verdict      `json:"targets"`
	// Incomplete is set when an error or an interrupt ended the comparison.
	Incomplete bool `json:"incomplete"`
}

// Empty reports whether nothing was measured.
func (r *Results) Empty() bool { return len(r.Speed)+len(r.Latency)+len(r.Memory)+len(r.Stalls) == 0 }

// bench is a comparison under way.
type bench struct {
	Options
	results *Results
}

// Run makes a comparison, confining this process to one CPU meanwhile. The
// Results are never nil, and hold the workloads that finished before any error.
func Run(ctx context.Context, o Options) (*Results, error) {
	r := &Results{Date: time.Now().UTC().Truncate(time.Second), Machine: trial.Machine(), Options: o, Versions: map[Server]string{}, IO: map[Server]string{}}
	err := (&bench{o, r}).run(ctx)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	r.Incomplete = err != nil
	r.Targets = r.judge()
	return r, err
}

func (b *bench) run(ctx context.Context) error {
	if err := b.Validate(); err != nil {
		return err
	}
	remove, err := b.findPrograms(ctx)
	if err != nil {
		return err
	}
	defer remove()
	if cpus, two := launch.TwoCPUs(); cpus != nil {
		b.results.ClientCPUs, b.results.ServerCPUs = two[:1], two[1:]
		if b.Unpinned {
			b.results.ServerCPUs = cpus
		}
		if err := launch.PinSelf(b.results.ClientCPUs); err != nil {
			return err
		}
		defer func() { _ = launch.PinSelf(cpus) }() // these were allowed before
	}
	if err := b.runSpeed(ctx); err != nil {
		return err
	}
	return b.runChecks(ctx)
}

// Validate reports what is out of range, by its flag's name.
func (o Options) Validate() error {
	switch {
	case o.Suite != All && !slices.Contains(Suites, o.Suite):
		return fmt.Errorf("--suite %q: choose %s, %s, %s, %s or %s", o.Suite, Speed, Tail, Memory, Stalls, All)
	case o.Starts < 0:
		return fmt.Errorf("--starts %d: give at least 1", o.Starts)
	case o.Reps < 1:
		return fmt.Errorf("--reps %d: give at least 1", o.Reps)
	case o.Duration <= 0:
		return fmt.Errorf("--duration %v: give a positive time, such as 1s", o.Duration)
	case !(o.Scale > 0 && o.Scale <= 1000):
		return fmt.Errorf("--scale %v: give a factor above 0, up to 1000", o.Scale)
	case o.Threads < 1:
		return fmt.Errorf("--threads %d: give at least 1", o.Threads)
	case (o.Suite == Memory || o.Suite == Stalls) && slices.Contains(o.Servers, string(Null)):
		return fmt.Errorf("--servers null: the null responder stores nothing, so the %s suite cannot measure it", o.Suite)
	case o.BaselinePath == "" && slices.Contains(o.Servers, string(Baseline)):
		return errors.New("--servers baseline: name its program with --baseline PATH")
	}
	_, traceErr := o.traceChecks()
	return errors.Join(traceErr,
		checkNames("--workloads", o.workloads(), WorkloadNames(All)),
		checkNames("--servers", o.Servers, ServerNames()))
}

func checkNames(flag string, given, known []string) error {
	for _, name := range given {
		if !slices.Contains(known, name) {
			return fmt.Errorf("%s %q: choose from %s", flag, name, strings.Join(known, ", "))
		}
	}
	return nil
}

// WorkloadNames lists the workloads of a suite.
func WorkloadNames(suite Suite) []string {
	var names []string
	for _, w := range speedWorkloads() {
		if suite.includes(w.suite()) {
			names = append(names, w.name)
		}
	}
	for _, c := range slices.Concat(memoryChecks(), Options{}.stallChecks()) {
		if suite.includes(c.suite()) {
			names = append(names, c.name)
		}
	}
	return names
}

var otherNames = map[string]string{"pipeline": "pipelined", "conn32": "plain", "small": "held-32"}

func (o Options) workloads() []string {
	names := slices.Clone(o.Workloads)
	for i, name := range names {
		names[i] = cmp.Or(otherNames[name], name)
	}
	return names
}

// selects reports whether a workload is to run. Named workloads and traces
// take the place of the suite.
func (o Options) selects(suite Suite, workload string) bool {
	if len(o.Workloads)+len(o.Traces) == 0 {
		return o.Suite.includes(suite)
	}
	return slices.Contains(o.workloads(), workload)
}

func (o Options) scaled(n, least int) int { return max(least, int(math.Round(float64(n)*o.Scale))) }

func (o Options) logf(format string, args ...any) { fmt.Fprintf(o.Log, format+"\n", args...) }

package dispatch

import (
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/process"
)

// Adaptive uses the device only as far as it is measured to do no harm.
//
// Time under load is cut into windows. One without the device shows the rate at
// which the CPU alone commits. One with it then gains or loses time against that
// rate, whatever the cause: lost rounds, pauses, a slow bus, or no spare core.
// An account takes the gains and losses, and a small allowance. When it is
// overdrawn the device rests until the allowance has paid the debt, so in the
// long run the device costs no more than the allowance.
const (
	window = 10 * time.Millisecond
	// A window with fewer requests shows no limit on throughput, unless the
	// device was busy through most of it.
	lightLoad = 500

	allowance = 0.03
	// A device that loses more than hopeless of its time gets a quarter of the allowance.
	hopeless = 0.15

	// The account's range, and the level at which the device is tried again.
	deepestDebt = -2 * window
	mostCredit  = window
	freshCredit = window / 5

	// Windows with the device between two without: few while its worth is in
	// doubt, and many when it gains more than clearGain.
	oftenProbe, seldomProbe = 8, 40
	clearGain               = 0.1

	// After so long without work, the CPU's rate is measured anew; after
	// forgiveAfter, the account starts again.
	remeasureAfter = 15 * window
	forgiveAfter   = 2 * time.Second
)

// account decides, window by window, whether the device is used.
type account struct {
	credit    time.Duration
	resting   bool
	probes    int     // windows still to go without the device, to measure the CPU
	sinceLast int     // windows with the device since such a one
	cpuRate   float64 // requests a second; 0 if unknown
	cost      float64 // the share of its windows that the device loses, smoothed
	backOffs  uint64
}

// sample is what happened in a window.
type sample struct {
	took       time.Duration
	requests   uint64
	deviceBusy time.Duration
	// charged is took, or under a CPU quota the time that the quota needs to
	// cover what the window used, if that is longer.
	charged time.Duration
}

func (a *account) usesDevice() bool { return !a.resting && a.probes == 0 }

func (a *account) add(s sample) {
	rate := float64(s.requests) / s.charged.Seconds()
	switch deviceBound := 2*s.deviceBusy > s.took; {
	case !deviceBound && s.took >= forgiveAfter:
		*a = account{credit: freshCredit, backOffs: a.backOffs}
	case !deviceBound && (s.took > 3*window || s.requests < lightLoad):
		if s.took >= remeasureAfter {
			a.cpuRate = 0
		}
		a.probes = 0
		a.earn(window, 0)
	case !a.usesDevice() && !deviceBound:
		if a.cpuRate < rate/2 || a.cpuRate > 2*rate {
			a.cpuRate = rate
		}
		a.cpuRate += (rate - a.cpuRate) / 3
		a.probes, a.sinceLast = max(a.probes-1, 0), 0
		a.earn(s.took, 0)
	case a.cpuRate == 0:
		a.probes = 2
	default: // a device that is still catching up counts too
		cost := 1 - rate/a.cpuRate
		a.cost += (max(cost, -1) - a.cost) / 8
		a.earn(s.took, -time.Duration(cost*float64(s.charged)))
		if a.sinceLast++; a.sinceLast >= seldomProbe || a.sinceLast >= oftenProbe && a.cost > -clearGain {
			a.probes = 1
		}
	}
}

func (a *account) earn(took, gain time.Duration) {
	share := allowance
	if a.cost > hopeless {
		share /= 4
	}
	a.credit = min(max(a.credit+gain+time.Duration(share*float64(took)), deepestDebt), mostCredit)
	switch {
	case a.resting:
		a.resting = a.credit < freshCredit
	case a.credit < 0:
		a.resting = true
		a.backOffs++
	}
}

// governor feeds the account. It has no goroutine or timer: the first job that
// asks after a window's end closes it, so an idle dispatcher does nothing.
type governor struct {
	held  atomic.Bool  // work is kept off the device
	due   atomic.Int64 // when the window ends, since start
	start time.Time
	quota float64       // cores; 0 is no limit
	count func() totals // since start

	_       [hetm.LineSize]byte
	mu      sync.Mutex
	account account
	last    totals
}

type totals struct {
	at, cpuTime time.Duration
	requests    uint64
	deviceBusy  time.Duration
}

var cpuQuota = sync.OnceValue(func() float64 { return process.CPUQuota(os.DirFS("/")) })

func (g *governor) init(count func() totals) {
	g.start, g.quota, g.count, g.account.credit = time.Now(), cpuQuota(), count, freshCredit
	g.last.cpuTime = process.CPUTime()
	g.due.Store(int64(window))
}

// allows reports whether the device may be given work now.
func (g *governor) allows() bool {
	if now := time.Since(g.start); int64(now) >= g.due.Load() && g.mu.TryLock() {
		if int64(now) >= g.due.Load() {
			g.closeWindow(now)
		}
		g.mu.Unlock()
	}
	return !g.held.Load()
}

func (g *governor) closeWindow(now time.Duration) {
	t := g.count()
	if t.at = now; g.quota > 0 {
		t.cpuTime = process.CPUTime()
	}
	g.account.add(t.since(g.last, g.quota))
	g.last = t
	g.held.Store(!g.account.usesDevice())
	g.due.Store(int64(now + window))
}

func (t totals) since(before totals, quota float64) sample {
	s := sample{took: t.at - before.at, requests: t.requests - before.requests, deviceBusy: t.deviceBusy - before.deviceBusy}
	if s.charged = s.took; quota > 0 {
		s.charged = max(s.took, time.Duration(float64(t.cpuTime-before.cpuTime)/quota))
	}
	return s
}

func (d *Dispatcher[J]) totals() (t totals) {
	d.mu.Lock()
	t.requests = d.stats.DeviceCommits
	d.mu.Unlock()
	for i := range d.seats {
		t.requests += d.seats[i].commits.Load()
	}
	r := d.region.Stats()
	t.deviceBusy = r.ExecuteTime + r.ValidateTime + r.MergeTime
	return t
}

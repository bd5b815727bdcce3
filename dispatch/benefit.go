package dispatch

import (
	"cmp"
	"math"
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
//
// A rest leaves the device behind, so catching up is a cost of the next try.
// But where the CPU writes little it is needed only once, and is not charged.
const (
	// A window lasts a beat, or up to mostBeats if it takes that to see enoughRequests.
	beat           = 10 * time.Millisecond
	mostBeats      = 4
	enoughRequests = 2000
	// Fewer requests a second show no limit on throughput, unless the device is busy.
	lightLoad = 20_000
	// With fewer CPU writes a second, a rest leaves little to catch up on.
	fewWrites = 100_000

	allowance = 0.035
	// A device that loses more than tolerable of its time is only being tried. Its
	// allowance falls with the square of its loss, to a part in leastAllowance.
	tolerable, leastAllowance = 0.1, 8

	// The account's range in windows, and the level at which the device is tried again.
	deepestDebt, mostCredit, freshCredit = -10, 1, 0.3

	// Windows with the device between two without: few while its worth is in
	// doubt, and many when it gains more than clearGain.
	oftenProbe, seldomProbe = 8, 40
	clearGain               = 0.1

	// After so long without work, the account starts again.
	forgiveAfter = 2 * time.Second
)

// account decides, window by window, whether the device is used.
type account struct {
	credit    float64
	resting   bool
	probes    int     // windows still to go without the device, to measure the CPU
	sinceLast int     // windows with the device since such a one
	cpuRate   float64 // requests a second, smoothed; 0 if unknown
	writeRate float64 // likewise, of those that wrote
	cost      float64 // the share of its windows that the device loses, smoothed
	afterLull bool
	backOffs  uint64
}

// sample is what happened in a window.
type sample struct {
	planned, took time.Duration
	// charged is took, or under a CPU quota the time that the quota needs to
	// cover what the window used, if that is longer.
	charged          time.Duration
	deviceBusy       time.Duration
	requests, writes uint64
	onDevice         uint64 // of requests
	lagged           bool   // the device was behind, at either end
}

func (a *account) usesDevice() bool { return !a.resting && a.probes == 0 }

func (a *account) add(s sample) {
	rate, writeRate := float64(s.requests)/s.charged.Seconds(), float64(s.writes)/s.took.Seconds()
	deviceBound := 2*s.deviceBusy > s.took
	if !deviceBound && (s.took > s.planned+2*beat || rate < lightLoad) {
		a.lull(s.took)
		return
	}
	if a.afterLull && !deviceBound && (rate < a.cpuRate/2 || rate > 2*a.cpuRate) {
		a.cpuRate = 0 // another workload
	}
	a.afterLull = false
	switch {
	case s.lagged && !a.resting && writeRate < fewWrites:
	case !a.usesDevice() && !deviceBound:
		a.measureCPU(rate, writeRate)
	case a.cpuRate == 0:
		a.probes = 2
	default: // a device that is still catching up counts too
		// The device has added at most what it committed, so a greater gain says
		// that the CPU was measured at a bad moment.
		a.cpuRate += max(float64(s.requests-s.onDevice)/s.charged.Seconds()-a.cpuRate, 0) / 4
		a.charge(max(1-rate/a.cpuRate, -1), float64(s.charged)/float64(s.planned))
	}
}

func (a *account) lull(took time.Duration) {
	if took >= forgiveAfter {
		a.startAgain()
	}
	a.afterLull, a.probes = true, 0
	a.earn(1, 0)
}

func (a *account) measureCPU(rate, writeRate float64) {
	a.cpuRate = cmp.Or(a.cpuRate, rate)
	// A surprise may be a new load or a hiccup, so it takes another look.
	if a.probes = max(a.probes-1, 0); math.Abs(rate-a.cpuRate) > a.cpuRate/3 {
		a.probes = 1
	}
	a.cpuRate += (rate - a.cpuRate) / 4
	a.writeRate += (writeRate - a.writeRate) / 16
	a.sinceLast = 0
	if a.earn(1, 0); a.writeRate > fewWrites && writeRate < a.writeRate/8 {
		a.startAgain() // the debt was another workload's
	}
}

func (a *account) charge(cost, windows float64) {
	a.cost += (cost - a.cost) / 8
	a.earn(windows, -cost)
	if a.sinceLast++; a.sinceLast >= seldomProbe || a.sinceLast >= oftenProbe && a.cost > -clearGain {
		a.probes = 1
	}
}

func (a *account) earn(windows, gain float64) {
	excess := max(a.cost/tolerable, 1)
	gain += allowance / min(excess*excess, leastAllowance)
	switch a.credit = min(max(a.credit+windows*gain, deepestDebt), mostCredit); {
	case a.resting:
		a.resting = a.credit < freshCredit
	case a.credit < 0:
		a.resting = true
		a.backOffs++
	}
}

func (a *account) startAgain() { *a = account{credit: freshCredit, backOffs: a.backOffs} }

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
	at, cpuTime      time.Duration
	requests, writes uint64
	onDevice         uint64
	lags             bool
	deviceBusy       time.Duration
}

var cpuQuota = sync.OnceValue(func() float64 { return process.CPUQuota(os.DirFS("/")) })

func (g *governor) init(count func() totals) {
	g.start, g.quota, g.count, g.account.credit = time.Now(), cpuQuota(), count, freshCredit
	g.last.cpuTime = process.CPUTime()
	g.due.Store(int64(beat))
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
	t, planned := g.count(), time.Duration(g.due.Load())-g.last.at
	g.due.Store(int64(now + beat))
	if t.requests-g.last.requests < enoughRequests && now+beat-g.last.at <= mostBeats*beat {
		return
	}
	if t.at = now; g.quota > 0 {
		t.cpuTime = process.CPUTime()
	}
	s := t.since(g.last, g.quota)
	s.planned, g.last = planned, t
	g.account.add(s)
	g.held.Store(!g.account.usesDevice())
}

func (t totals) since(before totals, quota float64) sample {
	s := sample{took: t.at - before.at, requests: t.requests - before.requests, deviceBusy: t.deviceBusy - before.deviceBusy}
	s.writes, s.onDevice, s.lagged = t.writes-before.writes, t.onDevice-before.onDevice, t.lags || before.lags
	if s.charged = s.took; quota > 0 {
		s.charged = max(s.took, time.Duration(float64(t.cpuTime-before.cpuTime)/quota))
	}
	return s
}

func (d *Dispatcher[J]) totals() (t totals) {
	d.mu.Lock()
	t.requests, t.onDevice = d.stats.DeviceCommits, d.stats.DeviceCommits
	d.mu.Unlock()
	for i := range d.seats {
		t.requests += d.seats[i].commits.Load()
	}
	r := d.region.Stats()
	t.deviceBusy = r.ExecuteTime + r.ValidateTime + r.MergeTime
	t.writes, t.lags = r.CPUWrites, d.region.Lag() > 0
	return t
}

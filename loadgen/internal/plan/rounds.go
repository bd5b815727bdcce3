package plan

import (
	"math"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// Rounds is how the device fares.
type Rounds struct {
	PerSecond   float64 `json:"per_second"`
	DeviceShare float64 `json:"device_share"` // of key operations
	AbortShare  float64 `json:"abort_share"`  // of rounds, that discard any work
	LostShare   float64 `json:"lost_share"`   // of the device's writes
	// BackloggedAbortShare is for a device that never runs dry, so that its rounds
	// last until the round length.
	BackloggedAbortShare float64 `json:"backlogged_abort_share"`
	// AbortsUnknown is set when rounds are too short to predict, or run only when
	// adaptive finds that they pay. AbortShare and LostShare are then zero.
	AbortsUnknown bool `json:"aborts_unknown"`
}

// Traffic is the pace of the two sides, as predicted.
type Traffic struct {
	Window  float64 // seconds of a round in which the CPU runs on
	Sizes   []model.RoundSize
	Batches float64 // in a round
	// CPURate is the CPU's operations per second on keys that the device also runs.
	CPURate float64
	// DeviceBusy is the share of the CPU's running time that falls in a round.
	DeviceBusy float64
}

// Counted is what a server's counters tell of its rounds, conflicts apart.
type Counted struct {
	Sizes   []model.RoundSize
	Batches float64 // in a round
	// CPUWrites is how many writes of the CPU a share of the rounds met, and
	// Crossing the share of those on keys that the device also runs.
	CPUWrites []model.RoundSize
	Crossing  float64
	// Padded is the share of items that the device stored, each in whole lines.
	Padded float64
}

// The server's defaults and limits.
const (
	defaultRoundLength = time.Millisecond
	patience           = 4
	cleanerBytes       = 4096 // of items, in one of its transactions
	minBatch           = 8
	maxBatch           = 1024
	roundBatches       = 8
	jobRequests        = 256 // from one connection, or gathered from several
	// A batch costs three calls to the device: validate, apply and launch. Ending
	// a round costs as many.
	callsPerStep = 3
)

// contested is the share of keys that both sides run. Adaptive gives the device
// the keys at home there, and lets the CPU steal them.
func (o Options) contested() float64 {
	switch {
	case !o.hasDevice() || o.Dispatch == dispatch.Affinity:
		return 0
	case o.Dispatch == dispatch.Adaptive:
		return 0.5
	}
	return 1
}

// Conflicts predicts the rounds of the planned server under the given traffic.
func (p *Plan) Conflicts(t Traffic) model.Conflicts {
	o := p.Settings
	// A host's thread drives the device, so a round leaves the CPU one core fewer
	// than it has on average.
	if cores := float64(o.Threads); cores > 1 {
		t.CPURate *= (cores - 1) / (cores - min(1, t.DeviceBusy))
	}
	r := p.rounds(t.Sizes, t.Batches, 0.5)
	r.Window, r.CPURate, r.Patience = t.Window, t.CPURate, patience
	r.Burst, r.BurstTime = o.jobKeys()*o.contested(), o.jobKeys()*o.Costs.Op.Seconds()
	return r.Predict()
}

// ConflictsGiven predicts the rounds of the planned server from its counters.
// The rounds that the device cannot lose are among those that met no write.
func (p *Plan) ConflictsGiven(c Counted) model.Conflicts {
	r := p.rounds(c.Sizes, c.Batches, c.Padded)
	var writing float64
	for _, size := range c.Sizes {
		writing -= size.Share * math.Expm1(-size.Ops*r.WriteShare)
	}
	if writing == 0 {
		return model.Conflicts{}
	}
	for _, met := range c.CPUWrites {
		// Where items are evicted, a few lone commits are the cleaner's, each worth many writes.
		if p.Memory.MissShare > 0 {
			met.Ops = max(met.Ops, cleanerBytes/p.itemSpan/r.SetWrites)
		}
		// Only a round with a write of its own counts the CPU's.
		r.CPUWrites = append(r.CPUWrites, model.RoundSize{Ops: met.Ops * c.Crossing, Share: met.Share / writing})
	}
	return r.Predict()
}

// rounds is the model without the CPU's pace.
func (p *Plan) rounds(sizes []model.RoundSize, batches, padded float64) model.Rounds {
	o := p.Settings
	align := itemAlign
	for fixedSizes(o.Workload) && align < o.Granule && int(p.itemSpan)%(2*align) == 0 {
		align *= 2
	}
	return model.Rounds{
		Keys: p.keys, WriteShare: o.writeShare(), SetWrites: p.setWrites(), Sets: p.sets * setBytes / float64(o.Granule), Contested: o.contested(),
		Sizes: sizes, Batches: batches, Partitions: p.placement.Partitions,
		Neighbours: (1-padded)*model.Neighbours(p.itemSpan, float64(align), float64(o.Granule)) +
			padded*model.Neighbours(math.Ceil(p.itemSpan/hetm.LineSize)*hetm.LineSize, hetm.LineSize, float64(o.Granule)),
	}
}

// setWrites is how many of the index's sets a write changes: one if the item is
// new or moves. A new one also evicts an item, and the cleaner spares about one more.
func (p *Plan) setWrites() float64 {
	if p.Settings.Workload.Resize {
		return 1 + 2*p.Memory.MissShare
	}
	return 3 * p.Memory.MissShare
}

// offer returns how many of a job's keys the device is offered, and the share
// of jobs that it is offered at all.
func (o Options) offer() (keys, share float64) {
	job := o.jobKeys()
	switch o.Dispatch {
	case dispatch.Shared:
		return min(job, maxBatch), 0.5 // the sides take turns
	case dispatch.Affinity:
		return min(max(1, job/2), maxBatch), min(1, job/2)
	}
	if job < minBatch {
		return minBatch, 0
	}
	return min(job, maxBatch), 1 // an idle device takes the whole of a loop's batch
}

func (o Options) batchSeconds(keys float64) float64 {
	return callsPerStep*o.Costs.Launch.Seconds() + keys*o.Costs.DeviceOp.Seconds()
}

// planRounds fills in p.Rounds, and the round length if it is open.
func (p *Plan) planRounds() {
	o := &p.Settings
	if !o.hasDevice() {
		return
	}
	traffic := p.traffic()
	r := &p.Rounds
	r.PerSecond = traffic.DeviceBusy / traffic.Window
	r.PerSecond /= 1 + r.PerSecond*o.batchSeconds(0)
	if r.DeviceShare = min(1, r.PerSecond*(traffic.Sizes[0].Ops+traffic.Sizes[1].Ops)/2/p.KeysPerSecond); o.Dispatch == dispatch.Affinity {
		r.DeviceShare = 0.5
	}
	if r.DeviceShare < idleDevice && r.PerSecond < 1 {
		*r = Rounds{}
	} else {
		c := p.Conflicts(traffic)
		if r.AbortsUnknown = c.Aborted > 0 && (traffic.Window < shortRound.Seconds() || o.Dispatch == dispatch.Adaptive); !r.AbortsUnknown {
			r.AbortShare, r.LostShare = c.Aborted, c.Lost
		}
	}
	if o.RoundLength == 0 {
		o.RoundLength = p.adviseRoundLength(traffic.CPURate)
	}
	_, r.BackloggedAbortShare = p.backlogged(o.RoundLength, traffic.CPURate)
}

// traffic predicts the pace of the sides. An idle device takes the next job on
// offer and runs it as a round. Jobs that come during the round go to the CPU.
func (p *Plan) traffic() Traffic {
	o := p.Settings
	keys, share := o.offer()
	jobs, pause := p.KeysPerSecond/o.jobKeys(), o.batchSeconds(0)
	// What a loop gathered during the last pause is the first job of half the rounds.
	gathered := min(p.KeysPerSecond*pause/float64(o.Threads), o.loopKeys())
	taken := keys / o.jobKeys()
	sizes := []model.RoundSize{{Ops: max(keys, taken*gathered), Share: 0.5}, {Ops: max(1, taken*o.exchangeKeys()), Share: 0.5}}
	size := (sizes[0].Ops + sizes[1].Ops) / 2

	// Before it pauses the CPU, a round ships logs again for as long as two
	// threads have written some, up to three times.
	ship, again := 2*o.Costs.Launch.Seconds(), 0.0
	if o.Threads > 1 {
		writing := jobs * min(1, o.jobKeys()*o.writeShare())
		again = math.Pow(math.Expm1(-writing*ship/2), 2)
	}
	window := o.batchSeconds(size) + ship*again*(1+again*(1+again))

	offers := share * jobs
	rounds := offers / (1 + offers*(window+pause))
	unpaused := 1 - rounds*pause
	cpuRate := min(p.CPU.KeysPerSecond*o.contested(), max(0, p.KeysPerSecond*o.contested()-rounds*(size-keys))/unpaused)
	return Traffic{window, sizes, 1, cpuRate, rounds * window / unpaused}
}

// Whether the CPU runs at all during a round under shortRound is up to the
// scheduler: with the same flags, its aborts differ tenfold between machines.
const shortRound = time.Millisecond

// idleDevice is a share of the work that is as good as none.
const idleDevice = 1e-3

// backlogged returns the operations per second that a device which never runs
// dry keeps, and the share of its rounds that abort.
func (p *Plan) backlogged(length time.Duration, cpuRate float64) (kept, aborted float64) {
	o := p.Settings
	keys, _ := o.offer()
	batches := min(math.Ceil(length.Seconds()/o.batchSeconds(keys)), roundBatches, float64(o.Connections))
	window := batches * o.batchSeconds(keys)
	c := p.Conflicts(Traffic{window, []model.RoundSize{{Ops: batches * keys, Share: 1}}, batches, cpuRate, 1})
	return batches * keys * (1 - o.writeShare()*c.Lost) / (window + o.batchSeconds(0)), c.Aborted
}

// adviseRoundLength weighs the cost of ending a round against the work that a
// longer one loses. It moves away from the default only for a clear gain.
func (p *Plan) adviseRoundLength(cpuRate float64) time.Duration {
	const us, clearGain = time.Microsecond, 1.05
	best := defaultRoundLength
	most, _ := p.backlogged(best, cpuRate)
	for _, length := range []time.Duration{500 * us, 2000 * us, 200 * us, 5000 * us, 100 * us, 10000 * us, 50 * us} {
		if kept, _ := p.backlogged(length, cpuRate); kept > most*clearGain {
			best, most = length, kept
		}
	}
	return best
}

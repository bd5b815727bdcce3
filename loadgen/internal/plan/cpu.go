package plan

import (
	"cmp"
	"errors"
	"math"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// CPU is how the CPU's threads fare with all the work and no pause in it.
type CPU struct {
	KeysPerSecond float64 `json:"keys_per_second"`
	// ResponseSeconds is of one transaction with its retries, without the network.
	ResponseSeconds float64 `json:"response_seconds"`
	AbortShare      float64 `json:"abort_share"`  // of attempts
	SerialShare     float64 `json:"serial_share"` // of transactions
	// Approximated says why the chain was not solved, if it was not.
	Approximated string `json:"approximated,omitempty"`
}

const (
	defaultRetries = 8
	// The guests' lock table grows with the cores; lines that share a lock conflict.
	orecsPerCore = 1 << 14
	// rareSerial is a share of transactions that may stop every other thread.
	rareSerial = 1e-4
)

// planCPU fills in p.CPU, and the retry budget if it is open.
//
// The advice is never below the default. The model has no thread that loses its
// core while it holds a lock, and that is what the spare attempts are for.
func (p *Plan) planCPU() (err error) {
	o := &p.Settings
	budget := cmp.Or(o.Retries, defaultRetries)
	for {
		if p.CPU, err = p.solveCPU(budget); err != nil {
			return err
		}
		if o.Retries != 0 || p.CPU.SerialShare <= rareSerial || budget >= 8*defaultRetries {
			o.Retries = budget
			return nil
		}
		budget *= 2
	}
}

func (p *Plan) solveCPU(budget int) (CPU, error) {
	o := p.Settings
	// Two operations meet on a key, on a lock, or on a set that one of them changes.
	lines := 1 + math.Ceil(p.itemSpan/hetm.LineSize)
	meet := p.keys.Collision() + lines*lines/float64(orecsPerCore*max(2, o.Threads)) + p.setWrites()/p.sets
	// Two accesses, to the set and to the item, expose an operation to one such
	// meeting with each rival.
	t := model.Threads{
		Count: min(o.Threads, o.Connections), Budget: budget,
		Accesses: 2, Granules: max(1, 1/meet), WriteProb: o.writeShare(),
		Work: o.Costs.Op.Seconds(), Serial: o.Costs.Op.Seconds(),
		TxShare: 0.5, Other: o.Costs.Protocol.Seconds() + o.Costs.Exchange.Seconds()/o.exchangeKeys(),
	}
	var refusal string
	r, err := t.Solve()
	if errors.Is(err, model.ErrTooLarge) {
		refusal = err.Error()
		r, err = t.Approximate()
	}
	return CPU{r.Throughput, r.Response, r.AbortProb, r.SerialShare, refusal}, err
}

package paper

import (
	_ "embed"
	"encoding/binary"

	"github.com/hetmcached/hetmcached/hetm"
)

// transaction is the synthetic workloads' one transaction, the same on both
// sides. It reads words drawn uniformly from a zone and adds 1 to the first few,
// so the region always sums to the increments of the committed transactions.
type transaction struct {
	seed          uint64
	first, words  uint32 // the zone
	reads, writes uint8
	counter       counting
}

// counting is how a transaction adds 1 to the shared counter, the region's first word.
type counting uint8

const (
	noCounter counting = iota
	byReadAndWrite
	byReduction
)

const (
	wordSize    = 8
	encodedSize = 20
	// Knuth's MMIX generator; transaction.cl has the same constants.
	multiplier, increment = 6364136223846793005, 1442695040888963407
)

func (t *transaction) run(tx hetm.Tx) {
	switch t.counter {
	case byReadAndWrite:
		tx.Store(0, tx.Load(0)+1)
	case byReduction:
		tx.Reduce(0, hetm.Add, 1)
	}
	x := t.seed
	for i := range t.reads {
		x = x*multiplier + increment
		addr := wordSize * int(uint64(t.first)+(x>>32)*uint64(t.words)>>32)
		if v := tx.Load(addr); i < t.writes {
			tx.Store(addr, v+1)
		}
	}
}

func (t *transaction) increments() uint64 { return uint64(t.writes) + uint64(min(t.counter, 1)) }

var le = binary.LittleEndian

func (t *transaction) encode(dst []byte) []byte {
	dst = le.AppendUint32(le.AppendUint32(le.AppendUint64(dst, t.seed), t.first), t.words)
	return append(dst, t.reads, t.writes, byte(t.counter), 0)
}

func (t *transaction) decode(in []byte) {
	t.seed, t.first, t.words = le.Uint64(in), le.Uint32(in[8:]), le.Uint32(in[12:])
	t.reads, t.writes, t.counter = in[16], in[17], counting(in[18])
}

//go:embed transaction.cl
var kernelSource string

var kernel = &hetm.Kernel{
	Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
		var t transaction
		t.decode(in)
		t.run(tx)
		return out, nil
	},
	Source: kernelSource,
	Name:   "synthetic",
}

// mix describes a stream of transactions.
type mix struct {
	reads   uint8
	updates int // the percentage of transactions that write
	counter counting
	// confined keeps each transaction within one of the region's zones.
	confined bool
}

// The paper's W1 and W2.
func w1(updates int) mix { return mix{reads: 4, updates: updates} }
func w2(updates int) mix { return mix{reads: 40, updates: updates} }

const (
	writesPerUpdate = 4
	zones           = 64
)

// generator draws one side's transactions from its part of the region.
type generator struct {
	mix
	first, words uint32
	zoneWords    uint32
	state        uint64
}

func (g *generator) next(t *transaction) {
	g.state += 0x9e3779b97f4a7c15
	x := (g.state ^ g.state>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	t.seed, t.first, t.words, t.reads, t.writes, t.counter = x, g.first, g.words, g.reads, 0, g.counter
	if int((x>>48)*100>>16) < g.updates {
		t.writes = writesPerUpdate
	}
	if g.confined {
		zone := uint32(x>>32) & 0xffff * (g.words / g.zoneWords) >> 16
		t.first, t.words = g.first+zone*g.zoneWords, g.zoneWords
	}
}

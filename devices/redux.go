package devices

import (
	"runtime"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// redux is ReduxSTM. Calls commit in batch order, and a commit kills the later
// calls that have read what it changes. With order fixed and writes and
// reductions private, write-then-read and reduce-then-read are the only conflicts.
type redux struct {
	board *board
	turn  atomic.Int64 // the call that commits next
	// epoch is odd during a write-back. The paper lets a killed transaction run
	// on; here each read checks, since a kernel must never see a torn state.
	epoch   atomic.Uint64
	readers []reader
}

type reader struct {
	reads  [signatureWords]atomic.Uint64
	killed atomic.Bool
	_      [hetm.LineSize]byte
}

// A signature is a Bloom filter of lines in two halves, with one hash for each.
// Two sets can share a line only if both halves intersect.
const signatureWords = 32

func signatureBits(line uint32) [2]uint32 {
	const half = signatureWords * 64 / 2
	h := uint64(line+1) * 0x9e3779b97f4a7c15
	return [2]uint32{line % half, half + uint32(h>>40)%half}
}

func newRedux(b *board) *redux { return &redux{board: b, readers: make([]reader, len(b.threads))} }

func (g *redux) prepare() { g.turn.Store(0) }

func (g *redux) owner(call int) int { return call % g.board.launch.threads }

func (g *redux) begin(t *thread) {
	me := &g.readers[t.id]
	for i := range me.reads {
		if me.reads[i].Load() != 0 {
			me.reads[i].Store(0)
		}
	}
	// A commit that looked at the old signature must not kill the new attempt.
	g.quiet()
	me.killed.Store(false)
}

// quiet waits out a write-back, and returns the epoch.
func (g *redux) quiet() uint64 {
	for {
		if epoch := g.epoch.Load(); epoch%2 == 0 {
			return epoch
		}
		runtime.Gosched()
	}
}

func (g *redux) read(t *thread, addr int, dst []byte) {
	me := &g.readers[t.id]
	src, s := g.board.replica[addr:addr+len(dst)], txset.SpanOf(addr, len(dst))
	for line := s.First; line <= s.Last; line++ {
		for _, bit := range signatureBits(line) {
			me.reads[bit/64].Or(1 << (bit % 64))
		}
	}
	for {
		epoch := g.quiet()
		copy(dst, src)
		mem.LoadFence()
		if me.killed.Load() {
			panic(doomed)
		}
		if g.epoch.Load() == epoch {
			return
		}
	}
}

func (g *redux) commit(t *thread) bool {
	me := &g.readers[t.id]
	for g.turn.Load() != int64(t.call) {
		runtime.Gosched()
	}
	// Waiting for the turn before retrying makes the retry the last.
	if me.killed.Load() {
		return false
	}
	if t.readOnly() {
		t.finish()
	} else {
		g.epoch.Add(1)
		mem.StoreFence()
		if t.finish() {
			g.killReaders(t)
		}
		g.epoch.Add(1)
	}
	g.turn.Add(1)
	return true
}

func (g *redux) killReaders(t *thread) {
	var writes [signatureWords]uint64
	t.changed(func(s txset.Span) bool {
		for line := s.First; line <= s.Last; line++ {
			for _, bit := range signatureBits(line) {
				writes[bit/64] |= 1 << (bit % 64)
			}
		}
		return true
	})
	for id := range g.board.launch.threads {
		var common [2]uint64
		for i, w := range writes {
			if w != 0 && id != t.id {
				common[i/(signatureWords/2)] |= w & g.readers[id].reads[i].Load()
			}
		}
		if common[0] != 0 && common[1] != 0 {
			g.readers[id].killed.Store(true)
		}
	}
}

package hetm

import "github.com/hetmcached/hetmcached/internal/txset"

// serial is the fall-back guest. It runs while every other worker is held at
// the gate, so it needs no locks and cannot conflict: that guarantees progress.
type serial struct {
	access
	region      *Region
	undo        txset.Buffer
	irrevocable bool // keep no undo log and no read set
}

// serialUndoSize is mapped for the undo log, so that megabyte writes leave no garbage.
const serialUndoSize = 2<<20 + 256<<10

func (t *serial) init(r *Region, undo []byte) {
	t.region = r
	t.undo.Use(undo)
}

func (t *serial) begin()  {}
func (t *serial) forget() {}

func (t *serial) Load(addr int) uint64 {
	var word [8]byte
	t.Read(addr, word[:])
	return le.Uint64(word[:])
}

// Read keeps a read set only if a round might discard the transaction.
func (t *serial) Read(addr int, dst []byte) {
	if copy(dst, t.at(addr, len(dst))) > 0 && !t.irrevocable && t.region.opts.Policy != FavorCPU {
		t.reads.Add(txset.SpanOf(addr, len(dst)))
	}
}

func (t *serial) Store(addr int, v uint64) {
	word := wordOf(v)
	t.Write(addr, word[:])
}

func (t *serial) Write(addr int, src []byte) {
	if len(src) == 0 {
		return
	}
	dst := t.at(addr, len(src))
	if !t.irrevocable {
		t.undo.Save(addr, dst)
	}
	t.writes.Add(txset.SpanOf(addr, len(src)))
	copy(dst, src)
}

func (t *serial) Reduce(addr int, op Reduction, v int64) {
	t.Store(addr, uint64(txset.Operator(op).Apply(int64(t.Load(addr)), v)))
}

func (t *serial) commit() {
	if len(t.writes) > 0 {
		t.worker.enterCommit()
		t.worker.clock = t.region.tickAlone()
		t.worker.leaveCommit(t.writes)
		t.undo.Reset()
	}
}

func (t *serial) rollback() {
	if t.undo.Empty() {
		return
	}
	t.undo.Undo(t.replica)
	t.worker.undone(t.writes)
	t.undo.Reset()
}

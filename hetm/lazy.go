package hetm

import (
	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// lazy is a guest that buffers its writes until it commits.
type lazy struct {
	redo txset.Buffer
	stm
}

func (t *lazy) Read(addr int, dst []byte) {
	if t.stm.Read(addr, dst); len(dst) > 0 {
		t.redo.Overlay(addr, dst)
	}
}

func (t *lazy) Load(addr int) uint64 {
	if t.redo.Empty() && len(t.reductions) == 0 {
		return t.stm.Load(addr)
	}
	var word [8]byte
	t.Read(addr, word[:])
	return le.Uint64(word[:])
}

func (t *lazy) put(self Tx, addr int, src []byte) txset.Span {
	if len(t.reductions) > 0 {
		t.reductions.Demote(self, addr, len(src), true)
	}
	t.at(addr, len(src))
	lines := t.admit(addr, len(src), t.redo.Size())
	t.redo.Add(addr, src)
	return lines
}

// commitFrom locks t.writes[unlocked:] and commits.
func (t *lazy) commitFrom(unlocked int) {
	if t.readOnly() {
		return
	}
	t.lockAtCommit(unlocked)
	t.publish(&t.redo)
	t.redo.Reset()
}

func (t *lazy) rollback() {
	t.unlockUnchanged()
	t.redo.Reset()
}

// tinySTM locks a line when it first writes it, so a doomed writer stops early,
// and extends its snapshot rather than abort on a newer version.
type tinySTM struct{ lazy }

func (t *tinySTM) commit() { t.commitFrom(len(t.writes)) }

func (t *tinySTM) Store(addr int, v uint64) {
	word := wordOf(v)
	t.Write(addr, word[:])
}

func (t *tinySTM) Write(addr int, src []byte) {
	if len(src) > 0 {
		t.lockOnEncounter(t.put(t, addr, src))
	}
}

// tl2 takes no lock before commit, and aborts on reading a newer version.
type tl2 struct{ lazy }

func (t *tl2) begin() { t.seen[0] = t.worker.region.versionAt(t.shared.Load(), 0) }

func (t *tl2) commit() { t.commitFrom(0) }

// Load and Read also check before they copy, for a commit that is in the snapshot
// and still writing back.
func (t *tl2) Load(addr int) uint64 {
	if replica := t.replica; addr%8 == 0 && uint(addr) < uint(len(replica)) && len(t.reductions) == 0 && t.redo.Empty() {
		i := t.table.Index(uint32(addr >> txset.LineShift))
		before := t.table.orecs[i].Load()
		word := le.Uint64(replica[addr : addr+8])
		if mem.LoadFence(); !t.known(before) || t.table.orecs[i].Load() != before {
			panic(conflicted)
		}
		t.shortReads = append(t.shortReads, uint32(i))
		return word
	}
	var word [8]byte
	t.Read(addr, word[:])
	return le.Uint64(word[:])
}

func (t *tl2) Read(addr int, dst []byte) {
	if len(dst) == 0 {
		return
	}
	t.at(addr, len(dst))
	lines := txset.SpanOf(addr, len(dst))
	short := lines.Last-lines.First <= 1 && t.known(t.table.of(lines.First).Load()) && t.known(t.table.of(lines.Last).Load())
	if !short && t.unknown(lines) != 0 {
		panic(conflicted)
	}
	t.lazy.Read(addr, dst)
}

func (t *tl2) Store(addr int, v uint64) {
	word := wordOf(v)
	t.Write(addr, word[:])
}

func (t *tl2) Write(addr int, src []byte) {
	if len(src) > 0 {
		t.put(t, addr, src)
	}
}

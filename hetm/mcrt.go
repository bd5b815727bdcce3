package hetm

import "github.com/hetmcached/hetmcached/internal/txset"

// mcRT writes in place under its locks and keeps the old bytes in an undo log.
// Reading its own writes and committing cost nothing extra; aborting does.
type mcRT struct {
	stm
	undo txset.Buffer
}

func (t *mcRT) Store(addr int, v uint64) {
	word := wordOf(v)
	t.Write(addr, word[:])
}

func (t *mcRT) Write(addr int, src []byte) {
	if len(src) == 0 {
		return
	}
	if len(t.reductions) > 0 {
		t.reductions.Demote(t, addr, len(src), true)
	}
	dst := t.at(addr, len(src))
	t.lockOnEncounter(t.admit(addr, len(src), t.undo.Size()))
	t.undo.Save(addr, dst)
	copy(dst, src)
}

func (t *mcRT) commit() {
	if t.readOnly() {
		return
	}
	if len(t.reductions) > 0 {
		t.lockAtCommit(len(t.writes))
	}
	t.publish(nil)
	t.undo.Reset()
}

func (t *mcRT) rollback() {
	if len(t.locks) == 0 {
		return
	}
	t.undo.Undo(t.replica)
	t.undo.Reset()
	t.worker.undone(t.writes)
	// A reader may have copied the undone bytes, and be about to check the
	// orec. Only a new version tells it so.
	t.unlock(t.tick())
}

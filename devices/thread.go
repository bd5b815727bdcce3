package devices

import (
	"encoding/binary"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/mem"
	"github.com/hetmcached/hetmcached/internal/txset"
)

// guest is a TM for the emulator's kernel threads. Both guests buffer writes
// until commit, so they differ only in how they read and how they commit.
type guest interface {
	prepare()                             // before each launch
	owner(call int) (thread int)          // which thread runs a call
	begin(t *thread)                      // before each attempt
	read(t *thread, addr int, dst []byte) // panics with doomed rather than see a torn state
	// commit calls t.finish once the attempt is sure to be serialisable and has
	// its write set to itself. It reports false if the attempt must run again.
	commit(t *thread) bool
}

// abort is how an attempt is cut short, by panic.
type abort uint8

const (
	doomed   abort = iota // it conflicts with another thread
	tooLarge              // it writes more than a kernel may
)

const (
	maxKernelWrite = 96 << 10
	// maxAttempts bounds the work that one call can waste; then the host decides.
	maxAttempts = 64
)

// thread is a kernel thread, and the transaction that it is running.
type thread struct {
	id        int
	board     *board
	shadow    *shadow
	conflicts uint64

	mine   []task
	next   int    // index into mine
	warmed [3]int // the task that each step of prefetching comes to next
	hints  mem.Hints

	inKernel   bool
	direct     bool // in a kernel, alone, and it has written nothing: it reads the replica as it is
	call       int
	attempts   int
	outcome    hetm.Status // Committed while the attempt may yet commit
	aborted    bool
	out        []byte
	reads      txset.Spans
	writes     txset.Spans
	redo       txset.Buffer
	reductions txset.Reductions
	word       [8]byte

	_ [hetm.LineSize]byte
}

// task is a call that a thread is to run.
type task struct {
	kernel *hetm.Kernel
	in     []byte
	call   int
	cold   bool // it wants another step of prefetching
}

func (t *thread) run() {
	l := &t.board.launch
	mine, n := slices.Grow(t.mine[:0], len(l.calls))[:len(l.calls)], 0
	for i := range l.calls {
		if l.threads == 1 || l.guest.owner(i) == t.id {
			task, kernel := &mine[n], t.board.kernels[l.calls[i].Kernel]
			task.kernel, task.in, task.call, task.cold = kernel, l.inputOf(i), i, kernel.Prefetch != nil
			n++
		}
	}
	t.mine, t.next, t.attempts, t.warmed = mine[:n], 0, 0, [3]int{}
	for t.next < len(t.mine) {
		t.runUntilAbort()
	}
}

func (t *thread) runUntilAbort() {
	defer func() {
		if !t.inKernel {
			return
		}
		t.inKernel, t.direct = false, false
		if recover() == doomed {
			t.conflicts++
			return
		}
		// A kernel that panics by itself will do so again on the CPU, where its
		// caller can hear of it.
		t.giveUp(hetm.Capacity)
		t.commit()
	}()
	b, alone := t.board, t.board.launch.threads == 1
	for t.next < len(t.mine) {
		task := &t.mine[t.next]
		t.call = task.call
		if t.reset(); !alone {
			b.launch.guest.begin(t)
		}
		switch t.attempts++; {
		case task.kernel.Func == nil:
			t.outcome = hetm.Capacity
		case t.attempts > maxAttempts:
			t.outcome = hetm.Conflict
		default:
			if t.inKernel, t.direct = true, alone; t.next >= t.warmed[2] {
				t.warm()
			}
			out, err := task.kernel.Func(t, task.in, t.out)
			t.inKernel, t.direct = false, false
			if t.out = out; err == hetm.ErrCapacity { //nolint:errorlint // compared by identity
				t.giveUp(hetm.Capacity)
			} else if err != nil {
				t.dropWrites()
				t.aborted = true
			}
		}
		t.commit()
	}
}

func (t *thread) commit() {
	if l := &t.board.launch; l.threads == 1 { // it has nobody to conflict with
		t.finish()
	} else if !l.guest.commit(t) {
		t.conflicts++
		return
	}
	t.next, t.attempts = t.next+1, 0
}

// burst is how many tasks take a step of prefetching together.
const burst = 16

// warm keeps memory at work on later tasks. Each step runs a burst behind the
// one before, so that it can read what that one asked for.
func (t *thread) warm() {
	view := t.board.view.Gather(&t.hints)
	for step, from := range t.warmed {
		end := min(len(t.mine), t.next+burst*(len(t.warmed)-step))
		tasks := t.mine[from:end]
		for i := range tasks {
			if task := &tasks[i]; task.cold {
				task.cold = task.kernel.Prefetch(view, task.in, step)
			}
		}
		t.warmed[step] = end
		t.hints.Flush()
	}
}

func (t *thread) reset() {
	t.dropWrites()
	t.reads, t.out, t.outcome, t.aborted = t.reads[:0], t.out[:0], hetm.Committed, false
}

func (t *thread) dropWrites() {
	t.writes, t.reductions = t.writes[:0], t.reductions[:0]
	t.redo.Reset()
}

func (t *thread) giveUp(why hetm.Status) {
	t.reset()
	t.outcome = why
}

func (t *thread) readOnly() bool { return len(t.writes) == 0 && len(t.reductions) == 0 }

// finish settles the call's status, tells the tracker, and writes back. It
// reports whether the replica changed.
func (t *thread) finish() (wrote bool) {
	b := t.board
	l, tracker := &b.launch, &b.tracker
	n, result := l.calls[t.call].Lane, &l.results[t.call]
	snapshot := l.fresh && !l.bound[n] && t.outcome == hetm.Committed && t.readOnly() && !tracker.sawWrites(t.reads)
	if snapshot && l.emit(t.call, t.out) {
		result.Status, result.Aborted = hetm.Committed, t.aborted
		return false
	}
	lane := l.bind(n)
	switch {
	case lane.failed:
		result.Status = hetm.Skipped
		return false
	case t.outcome != hetm.Committed:
		result.Status, lane.failed = t.outcome, true
		return false
	case snapshot, !tracker.fits(t.shadow, t.reads, t.writes, len(t.reductions)), !l.emit(t.call, t.out):
		result.Status, lane.failed = hetm.Capacity, true
		return false
	}
	lines := tracker.partitionLines
	lane.touched |= hetm.Partitions(t.reads.Partitions(lines) | t.writes.Partitions(lines))
	tracker.record(t.shadow, t.reads, t.writes, t.reductions)
	t.redo.Redo(b.replica)
	for _, r := range t.reductions {
		r.Fold(b.replica)
		lane.touched |= tracker.partitionOfLine(uint32(r.Addr / hetm.LineSize))
	}
	tracker.recordLatest(t.shadow)
	result.Status, result.Aborted, result.Touched = hetm.Speculative, t.aborted, lane.touched
	return !t.readOnly()
}

// changed calls fn for each span that the attempt writes or reduces.
func (t *thread) changed(fn func(txset.Span) bool) bool {
	for _, s := range t.writes {
		if !fn(s) {
			return false
		}
	}
	for _, r := range t.reductions {
		if !fn(txset.SpanOf(r.Addr, 8)) {
			return false
		}
	}
	return true
}

func (t *thread) checkRunning() {
	if !t.inKernel {
		panic("devices: Tx used after its kernel returned: use it only inside the function that it was passed to")
	}
}

func (t *thread) Read(addr int, dst []byte) {
	if t.direct && len(dst) > 0 {
		t.reads = append(t.reads, txset.SpanOf(addr, len(dst)))
		copy(dst, t.board.replica[addr:addr+len(dst)])
		return
	}
	t.checkRunning()
	if len(dst) == 0 {
		return
	}
	if len(t.reductions) > 0 {
		t.reductions.Demote(t, addr, len(dst), false)
	}
	if b := t.board; b.launch.threads == 1 {
		copy(dst, b.replica[addr:addr+len(dst)])
	} else {
		b.launch.guest.read(t, addr, dst)
	}
	t.reads = append(t.reads, txset.SpanOf(addr, len(dst)))
	if !t.redo.Empty() {
		t.redo.Overlay(addr, dst)
	}
}

func (t *thread) Load(addr int) uint64 {
	if t.direct {
		t.reads = append(t.reads, txset.SpanOf(addr, 8))
		return binary.LittleEndian.Uint64(t.board.replica[addr : addr+8])
	}
	t.Read(addr, t.word[:])
	return binary.LittleEndian.Uint64(t.word[:])
}

func (t *thread) Write(addr int, src []byte) {
	t.checkRunning()
	if t.direct = false; len(t.board.replica[addr:addr+len(src)]) == 0 {
		return
	}
	if len(t.reductions) > 0 {
		t.reductions.Demote(t, addr, len(src), true)
	}
	if t.redo.Size()+len(src) > maxKernelWrite {
		panic(tooLarge)
	}
	lines := txset.SpanOf(addr, len(src))
	t.board.tracker.prefetch(lines.First)
	t.writes.Add(lines)
	t.redo.Add(addr, src)
}

func (t *thread) Store(addr int, v uint64) {
	var word [8]byte
	binary.LittleEndian.PutUint64(word[:], v)
	t.Write(addr, word[:])
}

func (t *thread) Reduce(addr int, op hetm.Reduction, v int64) {
	t.checkRunning()
	t.direct = false
	t.reductions.Add(txset.Reduction{Addr: addr, Operand: v, Op: txset.Operator(op)}, len(t.board.replica))
}

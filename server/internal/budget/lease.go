package budget

import (
	"fmt"
	"time"
)

type state uint8

const (
	active   state = iota // the holder may be using the memory
	parked                // the holder is waiting for its client
	spilling              // a waiter is copying it to a file
)

// Lease is one holder's claim on a budget. It is reusable, belongs to one
// goroutine at a time, and must not be copied once used. A goroutine must not
// call Acquire or Reload while it holds another lease that is not parked.
type Lease struct {
	budget *Budget
	held   bool // only the holder touches this

	// Guarded by budget.mu.
	mem         []byte
	page        int
	state       state
	live        [][]byte  // while parked, the bytes worth keeping
	waited      time.Time // when it was first parked
	unspillable bool
	file        *File
	lost        error
}

// Lease returns an empty lease.
func (b *Budget) Lease() Lease { return Lease{budget: b} }

// Held reports whether the lease has been acquired and not released.
func (l *Lease) Held() bool { return l.held }

// TryAcquire returns at least size bytes, or nil if that would mean waiting.
func (l *Lease) TryAcquire(size int) []byte {
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	l.held = b.waiters == 0 && b.place(l, size)
	return l.mem
}

// tryExtend is TryAcquire for an active lease, whose bytes stay where they are.
func (l *Lease) tryExtend(size int) []byte {
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	end := l.page + pagesFor(size)
	if l.mem == nil || b.waiters > 0 || end > len(b.owners) {
		return nil
	}
	for _, owner := range b.owners[l.page+1 : end] {
		if owner != nil {
			return nil
		}
	}
	b.lent -= len(l.mem)
	l.mem = b.mem[l.page*pageSize : end*pageSize : end*pageSize]
	b.lent += len(l.mem)
	return l.mem
}

// Acquire returns at least size bytes, waiting its turn if it must. The wait is
// short: holders are either working or can be spilled.
func (l *Lease) Acquire(size int) []byte {
	b := l.budget
	if size > len(b.mem) {
		panic(fmt.Sprintf("budget: %d bytes wanted from a budget of %d", size, len(b.mem)))
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiters > 0 || !b.place(l, size) {
		b.await(l, size)
	}
	l.held = true
	return l.mem
}

// Park lets others spill the lease until Resume. The file would hold the live
// buffers, joined; they may lie anywhere, and must not change meanwhile.
func (l *Lease) Park(live [][]byte) {
	l.budget.mu.Lock()
	defer l.budget.mu.Unlock()
	l.state, l.live = parked, live
	if l.waited.IsZero() {
		l.waited = time.Now()
	}
}

// Resume takes the lease back. If it returns a file, that has replaced the
// memory and belongs to the lease. If it fails, the bytes are lost.
func (l *Lease) Resume() (*File, error) {
	l.budget.mu.Lock()
	defer l.budget.mu.Unlock()
	l.reclaim()
	return l.file, l.lost
}

func (l *Lease) reclaim() {
	for l.state == spilling {
		l.budget.spilled.Wait()
	}
	l.state, l.live = active, nil
}

// Reload brings the file that Resume returned back into memory.
func (l *Lease) Reload() ([]byte, error) {
	file := l.file
	l.file = nil
	defer file.close()
	mem := l.Acquire(file.size)[:file.size]
	return mem, file.Load(mem, 0)
}

// Release gives back whatever the lease holds, parked or not.
func (l *Lease) Release() {
	if !l.held {
		return
	}
	l.budget.mu.Lock()
	l.reclaim()
	if l.mem != nil {
		l.budget.free(l)
	}
	file := l.file
	l.held, l.file, l.lost = false, nil, nil
	l.budget.mu.Unlock()
	file.close()
}

// Package budget lends large buffers from one fixed piece of memory.
//
// A holder parks its lease whenever it waits for a client. Someone short of
// memory moves a parked lease's bytes to an unlinked file and takes its place,
// so a slow client keeps its request and delays nobody for long.
package budget

import (
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pageSize = 16 << 10
	// grace is how long after its first wait a lease is safe from spilling:
	// about what a healthy client needs to move a large value.
	grace = 20 * time.Millisecond
	// lastGrace replaces it when no file can be written, and the bytes are lost.
	lastGrace = time.Second
)

// Budget is the shared memory. Its methods are safe for concurrent use.
type Budget struct {
	mem []byte // outside the Go heap, where it would raise the collector's target
	dir string

	turn  chan struct{} // held by the first waiter; the others queue on it in order
	freed chan struct{} // wakes the first waiter
	timer *time.Timer   // belongs to the first waiter

	mu      sync.Mutex
	spilled sync.Cond // a lease has stopped spilling
	owners  []*Lease  // by first page
	lent    int
	waiters int
	spills  uint64
}

// New maps size bytes. Spill files go in dir, or the system's default if it is empty.
func New(size int, dir string) (*Budget, error) {
	pages := pagesFor(size)
	mem, err := unix.Mmap(-1, 0, pages*pageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("map %d bytes for connection buffers: %w", size, err)
	}
	b := &Budget{
		mem:    mem,
		dir:    dir,
		turn:   make(chan struct{}, 1),
		freed:  make(chan struct{}, 1),
		timer:  time.NewTimer(grace),
		owners: make([]*Lease, pages),
	}
	b.spilled.L = &b.mu
	return b, nil
}

// Close unmaps the memory. Every lease must have been released.
func (b *Budget) Close() error { return unix.Munmap(b.mem) }

// Usage returns the bytes lent out now, and how many files have taken over from memory.
func (b *Budget) Usage() (lent, spills uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return uint64(b.lent), b.spills
}

func pagesFor(size int) int { return max(1, (size+pageSize-1)/pageSize) }

// place gives l the lowest run of pages that fits, which keeps the touched part
// of the memory small and warm. The caller holds mu.
func (b *Budget) place(l *Lease, size int) bool {
	pages, start := pagesFor(size), 0
	for i := 0; i < len(b.owners); {
		if owner := b.owners[i]; owner != nil {
			i += len(owner.mem) / pageSize
			start = i
			continue
		}
		if i++; i-start == pages {
			b.owners[start] = l
			l.page, l.mem = start, b.mem[start*pageSize:i*pageSize:i*pageSize]
			l.waited, l.unspillable = time.Time{}, false
			b.lent += len(l.mem)
			return true
		}
	}
	return false
}

// free takes l's pages back. The caller holds mu.
func (b *Budget) free(l *Lease) {
	b.owners[l.page] = nil
	b.lent -= len(l.mem)
	l.mem = nil
	if b.waiters > 0 {
		select {
		case b.freed <- struct{}{}:
		default:
		}
	}
}

// await queues for memory, and makes room when its turn comes. The caller holds mu.
func (b *Budget) await(l *Lease, size int) {
	b.waiters++
	b.mu.Unlock()
	b.turn <- struct{}{}
	b.mu.Lock()
	for !b.place(l, size) {
		if victim := b.stalest(); victim != nil {
			b.spill(victim)
			continue
		}
		b.mu.Unlock()
		b.timer.Reset(grace / 4)
		select {
		case <-b.freed:
		case <-b.timer.C:
		}
		b.mu.Lock()
	}
	b.waiters--
	b.timer.Stop()
	<-b.turn
}

// stalest returns the parked lease that is furthest past its grace, if any is.
func (b *Budget) stalest() (victim *Lease) {
	now := time.Now()
	for _, l := range b.owners {
		if l == nil || l.state != parked {
			continue
		}
		if age := now.Sub(l.waited); age < grace || l.unspillable && age < lastGrace {
			continue
		}
		if victim == nil || l.waited.Before(victim.waited) {
			victim = l
		}
	}
	return victim
}

// spill moves a parked lease to a file. The caller holds mu, which is dropped meanwhile.
func (b *Budget) spill(l *Lease) {
	l.state = spilling
	b.mu.Unlock()
	file, err := b.newFile(l.live...)
	b.mu.Lock()
	l.state = parked
	b.spilled.Broadcast()
	if err != nil && !l.unspillable {
		l.unspillable = true
		return
	}
	l.file, l.lost = file, err
	b.free(l)
}

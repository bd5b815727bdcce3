package mem

import "unsafe"

// Hints gathers prefetches, to issue them from one tight loop. A prefetch that
// misses the TLB holds up all behind it, so a processor overlaps the page walks
// only of those that are a few instructions apart. The zero value is empty.
type Hints struct{ reads, writes hintList }

type hintList struct {
	n     uint
	addrs [512]uintptr // no pointers: prefetching freed memory is harmless
}

// Hint is Prefetch of s[i], put off until Flush. Only the last 512 are kept.
func Hint[E any](h *Hints, s []E, i int) {
	if uint(i) < uint(len(s)) {
		h.reads.add(uintptr(unsafe.Pointer(&s[i])))
	}
}

// HintWrite is Hint for PrefetchForWrite. A line that another core has would
// otherwise make two trips: one to be read, and one to be taken.
func HintWrite[E any](h *Hints, s []E, i int) {
	if uint(i) < uint(len(s)) {
		h.writes.add(uintptr(unsafe.Pointer(&s[i])))
	}
}

// add stays small enough to inline by letting the newest hints replace the oldest.
func (l *hintList) add(addr uintptr) {
	l.addrs[l.n%uint(len(l.addrs))] = addr
	l.n++
}

// Flush starts loading all that was hinted.
func (h *Hints) Flush() {
	if l := &h.writes; l.n > 0 {
		prefetchAllOwned(&l.addrs[0], min(l.n, uint(len(l.addrs))))
		l.n = 0
	}
	if l := &h.reads; l.n > 0 {
		prefetchAll(&l.addrs[0], min(l.n, uint(len(l.addrs))))
		l.n = 0
	}
}

// Ahead is called at each step i of a loop over n scattered places. Now and then
// it has hint put the places of some later steps j in h, and flushes them.
func (h *Hints) Ahead(i, n int, hint func(j int)) {
	if i%aheadBy == 0 {
		h.ahead(i, n, hint)
	}
}

const aheadBy = 32

func (h *Hints) ahead(i, n int, hint func(j int)) {
	for j := i + min(i, aheadBy); j < min(i+2*aheadBy, n); j++ {
		hint(j)
	}
	h.Flush()
}

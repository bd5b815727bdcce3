package mem

import "unsafe"

// Hints gathers prefetches, to issue them from one tight loop. A prefetch that
// misses the TLB holds up all behind it, so a processor overlaps the page walks
// only of those that are a few instructions apart. The zero value is empty.
type Hints struct {
	n     uint
	addrs [128]uintptr // no pointers: prefetching freed memory is harmless
}

// Hint is Prefetch of s[i], put off until Flush.
func Hint[E any](h *Hints, s []E, i int) {
	if uint(i) < uint(len(s)) {
		h.add(uintptr(unsafe.Pointer(&s[i])))
	}
}

func (h *Hints) add(addr uintptr) {
	if h.n == uint(len(h.addrs)) {
		h.Flush()
	}
	h.addrs[h.n%uint(len(h.addrs))] = addr
	h.n++
}

// Flush starts loading all that was hinted.
func (h *Hints) Flush() {
	if h.n > 0 {
		prefetchAll(&h.addrs[0], h.n)
		h.n = 0
	}
}

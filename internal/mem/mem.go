// Package mem holds the project's unsafe code and assembly: memory outside the
// Go heap, prefetching and fences.
package mem

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

const anonymous = unix.MAP_ANON | unix.MAP_PRIVATE | unix.MAP_NORESERVE

// Map returns zeroed memory that the garbage collector and the race detector do
// not see. Pages take up RAM only once touched, so the size may exceed the machine's.
func Map(size int) ([]byte, error) {
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, anonymous)
	if err != nil {
		return nil, fmt.Errorf("map %d MiB of memory: %w", (size+1<<20-1)>>20, err)
	}
	preferHugePages(b)
	return b, nil
}

// Unmap releases what Map returned.
func Unmap(b []byte) error { return unix.Munmap(b) }

// Prefetch starts loading the cache line that holds b[i]. An index out of range
// is ignored, so a hint may come from an unvalidated read.
func Prefetch(b []byte, i int) {
	if uint(i) < uint(len(b)) {
		prefetch(unsafe.Pointer(&b[i]))
	}
}

// PrefetchForWrite starts taking the cache line of s[i] away from other cores.
// i may be past the length; past the capacity, it is ignored.
func PrefetchForWrite[E any](s []E, i int) {
	if uint(i) < uint(cap(s)) {
		prefetchOwned(unsafe.Pointer(&s[:cap(s)][i]))
	}
}

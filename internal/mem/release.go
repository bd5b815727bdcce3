package mem

import (
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Release zeroes n bytes of what Map returned, and gives the whole pages among
// them back to the system. They stay usable.
func Release(mapping []byte, from, n int) {
	page, to := os.Getpagesize(), from+len(mapping[from:from+n])
	first, end := (from+page-1)/page*page, to/page*page
	if first >= end || dropPages(mapping, first, end) != nil {
		first, end = to, to
	}
	clear(mapping[from:first])
	clear(mapping[end:to])
}

// Retire is Unmap for memory that a racing call may still touch. It frees the
// pages at once, but keeps their addresses, as zeros, until owner is garbage.
func Retire[T any](mapping []byte, owner *T) error {
	runtime.AddCleanup(owner, func(b []byte) { _ = Unmap(b) }, mapping) // nobody is left to tell
	if err := remap(mapping); err != nil {
		return fmt.Errorf("free %d MiB of memory: %w", len(mapping)>>20, err)
	}
	return nil
}

// remap puts untouched pages in place of b's.
func remap(b []byte) error {
	_, err := unix.MmapPtr(-1, 0, unsafe.Pointer(&b[0]), uintptr(len(b)), unix.PROT_READ|unix.PROT_WRITE, anonymous|unix.MAP_FIXED)
	return err
}

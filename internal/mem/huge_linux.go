package mem

import "golang.org/x/sys/unix"

// preferHugePages saves a TLB miss on most random accesses. A kernel without
// huge pages refuses, and the memory works all the same.
func preferHugePages(b []byte) { _ = unix.Madvise(b, unix.MADV_HUGEPAGE) }

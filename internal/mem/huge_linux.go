package mem

import "golang.org/x/sys/unix"

// preferHugePages saves a TLB miss on most random accesses. A kernel without
// huge pages refuses, and the memory works all the same.
func preferHugePages(b []byte) { _ = unix.Madvise(b, unix.MADV_HUGEPAGE) }

// dropPages also stops the kernel from filling the hole again to make a huge
// page. Each such piece counts against vm.max_map_count, so they are coarse.
func dropPages(mapping []byte, from, to int) error {
	const piece = 16 << 20
	_ = unix.Madvise(mapping[from/piece*piece:min((to+piece-1)/piece*piece, len(mapping))], unix.MADV_NOHUGEPAGE) // as above
	return unix.Madvise(mapping[from:to], unix.MADV_DONTNEED)
}

// Populate has the kernel supply b's pages now, without changing a byte, so that
// another goroutine meets no faults there. It is a hint, which Linux takes from 5.14 on.
func Populate(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) }

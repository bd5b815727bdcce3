//go:build !linux

package mem

func preferHugePages([]byte) {}

// dropPages maps anew, since only on Linux does advice both free and zero.
func dropPages(mapping []byte, from, to int) error { return remap(mapping[from:to]) }

// Populate is a hint that only Linux takes.
func Populate([]byte) {}

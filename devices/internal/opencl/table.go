//go:build opencl

package opencl

import "math/bits"

// table numbers the keys that it is given, from 0. It does what a map would in
// a third of the time, which counts once for each line that either side writes.
type table struct {
	cells []uint64 // a key, above its number plus one; never more than half are used
	keys  []uint32 // by number
}

const smallestTable = 256

func (t *table) cell(key uint32) *uint64 {
	mask := uint64(len(t.cells) - 1)
	for i := uint64(key) * mixer >> bits.LeadingZeros64(mask); ; i = (i + 1) & mask {
		if c := &t.cells[i]; *c == 0 || uint32(*c>>32) == key {
			return c
		}
	}
}

// find returns the key's number, or -1.
func (t *table) find(key uint32) int {
	if len(t.keys) == 0 {
		return -1
	}
	return int(uint32(*t.cell(key))) - 1
}

// enter returns the key's number, which is the next one if the key is new.
func (t *table) enter(key uint32) int {
	if 2*len(t.keys) >= len(t.cells) {
		t.resize(max(2*len(t.cells), smallestTable))
	}
	c := t.cell(key)
	if *c == 0 {
		t.keys = append(t.keys, key)
		*c = uint64(key)<<32 | uint64(len(t.keys))
	}
	return int(uint32(*c)) - 1
}

func (t *table) resize(n int) {
	t.cells = append(t.cells[:0], make([]uint64, n)...)
	for i, key := range t.keys {
		*t.cell(key) = uint64(key)<<32 | uint64(i+1)
	}
}

// reset costs in proportion to the keys that there were.
func (t *table) reset() {
	if used := len(t.keys); used > 0 {
		t.keys = t.keys[:0]
		t.resize(max(smallestTable, min(len(t.cells), 8<<bits.Len(uint(used)))))
	}
}

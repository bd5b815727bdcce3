package mem

import (
	"bytes"
	"testing"
)

func TestHintsIgnoreWhatIsOutOfRangeAndNeverOverflow(t *testing.T) {
	var h Hints
	b := make([]byte, 64)
	for _, i := range []int{-1, 64} {
		if Hint(&h, b, i); h.reads.n != 0 {
			t.Fatalf("kept index %d", i)
		}
	}
	for range 2*len(h.reads.addrs) + 1 {
		Hint(&h, b, 63)
	}
	if h.Flush(); h.reads.n != 0 {
		t.Errorf("%d hints wait", h.reads.n)
	}
}

func TestReleaseZeroesExactlyItsBytes(t *testing.T) {
	const size = 1 << 20
	b, err := Map(size)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = Unmap(b) }()
	for _, r := range [][2]int{{0, size}, {5, 10}, {4095, 100_000}, {64 << 10, 64 << 10}, {size, 0}} {
		want := bytes.Repeat([]byte{1}, size)
		copy(b, want)
		clear(want[r[0]:][:r[1]])
		if Release(b, r[0], r[1]); !bytes.Equal(b, want) {
			t.Errorf("%d bytes at %d", r[1], r[0])
		}
	}
}

package mem

import (
	"bytes"
	"os"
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

func TestMapMayExceedTheMachinesMemory(t *testing.T) {
	if policy, _ := os.ReadFile("/proc/sys/vm/overcommit_memory"); string(policy) == "2\n" {
		t.Skip("the kernel does not overcommit")
	}
	b, err := Map(255 << 30)
	if err != nil {
		t.Fatal(err)
	}
	b[len(b)-1] = 1
	if err := remap(b); err != nil || b[len(b)-1] != 0 {
		t.Errorf("new pages in its place: %v", err)
	}
	if err := Unmap(b); err != nil {
		t.Error(err)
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

package prefixes

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
)

func TestLines(t *testing.T) {
	table := New('/')
	for key, e := range map[string]Event{"b/1": Hit, "b/2/3": Miss, "b/": Set, "a/1": Delete, "none:1": Set, "x\r\nEND/1": Set} {
		table.Record([]byte(key), e)
	}
	want := []string{"PREFIX a get 0 hit 0 set 0 del 1", "PREFIX b get 2 hit 1 set 1 del 0", "PREFIX x%0D%0AEND get 0 hit 0 set 1 del 0"}
	if got := slices.Collect(table.Lines); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func heap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

func TestMemoryIsBoundedAndNothingGoesUncounted(t *testing.T) {
	const keys = 100_000
	for _, width := range []int{1, 240} {
		table, before := New(':'), heap()
		for i := range keys {
			table.Record(fmt.Appendf(nil, "%0*d:k", width, i), Set)
		}
		if used := heap() - before; used > budget*5/4 {
			t.Errorf("prefixes of %d bytes took %d", width, used)
		}
		lines := slices.Collect(table.Lines)
		if want := fmt.Sprintf("PREFIX (other) get 0 hit 0 set %d del 0", keys-len(lines)+1); lines[len(lines)-1] != want {
			t.Errorf("the last line is %q, want %q", lines[len(lines)-1], want)
		}
		if table.Reset(); len(slices.Collect(table.Lines)) > 0 {
			t.Error("lines outlived a reset")
		}
	}
}

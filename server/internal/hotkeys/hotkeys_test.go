package hotkeys

import (
	"fmt"
	"slices"
	"testing"
)

func TestHotKeysSurviveAFloodOfColdOnes(t *testing.T) {
	table := New()
	for i := range 100_000 {
		table.Sample(0, fmt.Append(nil, "cold", i))
		if i%20 == 0 {
			table.Sample(0, []byte("first"))
		}
		if i%50 == 0 {
			table.Sample(0, []byte("second"))
		}
	}
	top := Top(3, 0, table)
	if top[0].Name != "first" || top[1].Name != "second" || top[0].Uses > 5000*Period || top[0].Uses < 4900*Period || top[2].Uses > Period {
		t.Errorf("got %v", top)
	}
}

func TestHeatFades(t *testing.T) {
	table := New()
	for range 100 {
		table.Sample(0, []byte("old"))
	}
	for range 30 {
		table.Sample(2*HalfLife, []byte("new"))
	}
	if got, want := Top(5, 2*HalfLife, table), []Key{{"new", 30 * Period}, {"old", 25 * Period}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := Top(5, 100*HalfLife, table); len(got) > 0 {
		t.Errorf("long after, got %v", got)
	}
}

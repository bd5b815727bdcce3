package validate

import (
	"io"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
)

func TestSimulationIsWithinThePapersErrors(t *testing.T) {
	f, err := Simulation(t.Context(), 500)
	if err != nil {
		t.Fatal(err)
	}
	if err := f.Err(); err != nil {
		t.Errorf("%v\n%s", err, f)
	}
}

func TestAgainstTheServer(t *testing.T) {
	path, err := launch.FindHetmcached(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	s := Server{Path: path, Starts: 1, Duration: 200 * time.Millisecond, Log: io.Discard}
	items, err := s.items(t.Context(), []itemsCase{{"20", "273", 20_000, 4}, {"16", "2m", 20, 32}})
	if err != nil || items.Err() != nil {
		t.Errorf("%v\n%s", err, items)
	}
	// How often other workloads conflict depends on timing. These never do.
	rounds, err := s.rounds(t.Context(), roundsGroup{"short", 0, []roundsCase{
		{mode: dispatch.Affinity, depth: 32, zipf: 1.2, keys: 1000},
		{mode: dispatch.Shared, depth: 32, zipf: 1.2, getRatio: 1, keys: 1000},
	}})
	if err != nil || rounds.Err() != nil {
		t.Errorf("%v\n%s", err, rounds)
	}
}

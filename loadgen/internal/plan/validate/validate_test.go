package validate

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/testserver"
)

func TestSimulationIsWithinThePapersErrors(t *testing.T) {
	var f Findings
	if err := errors.Join(f.Simulation(t.Context(), 500), f.Err()); err != nil || len(f.errors) != 8 {
		t.Errorf("%v in %d figures", err, len(f.errors))
	}
}

func TestAgainstTheServer(t *testing.T) {
	path := testserver.Hetmcached(t)
	s := Server{Path: path, Starts: 1, Duration: 200 * time.Millisecond, Log: io.Discard}
	var f Findings
	// The caches are so large that a few blocks, or one value, are well under the limit of 5%.
	itemsErr := f.items(t.Context(), s, []itemsCase{{"20", "273", 70_000, 16}, {"16", "1100k", 80, 64}})
	// How often other workloads conflict depends on timing. These never do.
	roundsErr := f.rounds(t.Context(), s, roundsGroup{"short", 0, []roundsCase{
		{mode: dispatch.Affinity, depth: 32, zipf: 1.2, keys: 1000},
		{mode: dispatch.Shared, depth: 32, zipf: 1.2, getRatio: 1, keys: 1000},
	}})
	if err := errors.Join(itemsErr, roundsErr, f.Err()); err != nil || len(f.errors) < 5 {
		t.Errorf("%v\n%v", err, f.sections)
	}
}

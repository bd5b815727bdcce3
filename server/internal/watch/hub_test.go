package watch

import (
	"bytes"
	"context"
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"
)

func TestSlowWatcherLosesLinesAndIsToldHowMany(t *testing.T) {
	const events = 50_000
	var h Hub
	slow, quick, other := h.Join(Fetchers), h.Join(Fetchers|Mutations), h.Join(Mutations)
	var lines []byte
	for range events {
		h.publish(Fetchers, func(b []byte) []byte { return append(b, " type=x"...) })
		if lines, _ = quick.Next(t.Context(), lines); bytes.Count(lines, []byte("\n")) != 1 {
			t.Fatalf("the quick watcher got %q", lines)
		}
	}
	lines, _ = slow.Next(t.Context(), nil)
	kept := len(regexp.MustCompile(`(?m)^ts=\d+\.\d{6} gid=\d+ type=x$`).FindAll(lines, -1))
	if len(lines) > BufferSize || kept == 0 || !bytes.HasSuffix(lines, fmt.Appendf(nil, "\nskipped=%d\n", events-kept)) {
		t.Errorf("%d lines in %d bytes, ending %q", kept, len(lines), lines[len(lines)-60:])
	}
	if got, want := h.Stats(), (Stats{3, events, uint64(events + kept), uint64(events - kept)}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if lines, ok := other.Next(ctx, nil); ok {
		t.Errorf("a watcher of another topic got %q", lines)
	}
}

func TestWantedFollowsTheWatchers(t *testing.T) {
	var told []Topics
	h := Hub{OnChange: func(t Topics) { told = append(told, t) }}
	first, second := h.Join(Fetchers), h.Join(Evictions)
	first.Leave()
	second.Leave()
	if !slices.Equal(told, []Topics{Fetchers, Fetchers | Evictions, Evictions, 0}) || h.Wanted() != 0 {
		t.Errorf("told %v", told)
	}
	for i := range MaxWatchers + 1 {
		if w := h.Join(Fetchers); (w == nil) != (i == MaxWatchers) {
			t.Errorf("watcher %d: %v", i+1, w)
		}
	}
}

func TestStampKeepsLeadingZeros(t *testing.T) {
	if got := string(stamp(nil, time.Unix(17, 42_000), 3)); got != "ts=17.000042 gid=3" {
		t.Error(got)
	}
}

package loop

import (
	"testing"
	"time"
)

const longestPeriod = 200 * time.Microsecond

// paceAfter returns the pace of a loop whose clients have taken turns at this rate.
func paceAfter(clients, perSecond int) *pace {
	p, gap := new(newPace(longestPeriod, 1)), time.Second/time.Duration(perSecond)
	for i := range 4 * paceSample {
		p.note(time.Duration(clients)*gap, time.Duration(i)*gap)
	}
	return p
}

func TestOnlyACrowdIsPaced(t *testing.T) {
	for _, load := range []struct {
		clients, perSecond int
		want               time.Duration
	}{
		{1, 200_000, 0},
		{8, 200_000, 0},
		{50, 20_000, 0},
		{10_000, 20_000, 0},
		{32, 100_000, 40 * time.Microsecond},
		{512, 100_000, longestPeriod},
	} {
		if got := paceAfter(load.clients, load.perSecond).endTurn(false); got != load.want {
			t.Errorf("%d clients at %d a second: a period of %v, want %v", load.clients, load.perSecond, got, load.want)
		}
	}
}

func TestPacingEndsWithTheCrowd(t *testing.T) {
	p := paceAfter(512, 100_000)
	if p.endTurn(true) == 0 {
		t.Fatal("a turn with company ended it")
	}
	if p.note(time.Second, time.Hour); p.endTurn(true) != 0 {
		t.Error("a request that came alone did not end it")
	}
}

package loop

import "time"

const (
	// crowdGap is the mean time between requests below which a server has a crowd.
	// One of several loops sees only its part, and goes by twice that.
	crowdGap = 32 * time.Microsecond
	// paceSample is how many requests each decision rests on.
	paceSample = 256
	// A period brings between this many requests and that.
	leastCompany, mostCompany = 2, 128
	// cycleShare is how many periods must fit between one client's requests, so
	// that clients which wait for their replies are not slowed down.
	cycleShare = 8
)

// pace spaces the turns of a loop that has a crowd.
//
// Requests that come every few microseconds, from many clients, keep a loop that
// jumps at each one fully busy with sleeping, waking and batches of two. Starting
// a turn only once in a period serves them for a third less. A loop that is behind
// never pauses, as its turns are longer than that. Nor does one whose requests
// come alone: the first turn that finds no company ends the pacing.
type pace struct {
	longest, widestGap time.Duration

	period time.Duration // 0 while there is no crowd
	fresh  int           // requests in this turn

	since    time.Duration // when this sample began
	requests int
	cycles   time.Duration // the sum of the times since each one's connection was last active
}

func newPace(longest time.Duration, loops int) pace {
	return pace{longest: longest, widestGap: crowdGap * time.Duration(min(loops, 2))}
}

// note records a request from a connection that had been quiet for this long.
func (p *pace) note(quiet, now time.Duration) {
	p.fresh++
	p.cycles += min(quiet, cycleShare*p.longest)
	if p.requests++; p.requests < paceSample {
		return
	}
	gap := (now - p.since) / paceSample
	period := min(p.cycles/paceSample/cycleShare, mostCompany*gap)
	if gap > p.widestGap || period < leastCompany*gap {
		period = 0
	}
	p.period, p.since, p.requests, p.cycles = period, now, 0, 0
}

// endTurn returns how long after this turn's start the next should begin.
func (p *pace) endTurn(paused bool) time.Duration {
	if paused && p.fresh < 2 {
		p.period = 0
	}
	p.fresh = 0
	return p.period
}

// keepPace reports whether it has paused.
func (l *Loop) keepPace() bool {
	period := l.pace.endTurn(l.paused)
	if period == 0 || l.hasMail.Load() {
		return false
	}
	left := l.now + period - l.Clock()
	if left < crowdGap/4 {
		return false
	}
	l.poller.Pause(left)
	return true
}

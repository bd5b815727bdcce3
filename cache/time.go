package cache

import (
	"math"
	"time"
)

// seconds is a moment on the cache's own clock, which starts at firstSecond and
// follows Clock.Elapsed.
type seconds uint32

const (
	never       seconds = 0
	maxRelative TTL     = 30 * 24 * 60 * 60
	// Every moment but never is above maxRelative, so it can travel to a kernel
	// as an absolute TTL.
	longAgo     = seconds(maxRelative + 1)
	firstSecond = 2 * longAgo
	// longLifetime is added to seconds that are too many to be relative. No Unix time is that high.
	longLifetime TTL = 1 << 62
)

// moment is the time as an input to a transaction.
type moment struct {
	now  seconds
	skew int64 // Unix time minus now; set only if some TTL is absolute
}

func (m moment) deadline(ttl TTL) seconds {
	switch {
	case ttl == 0:
		return never
	case ttl < 0:
		return longAgo
	case ttl <= maxRelative:
		return m.now + seconds(ttl)
	case ttl > longLifetime:
		return seconds(min(TTL(m.now)+(ttl-longLifetime), math.MaxUint32))
	}
	return seconds(min(max(int64(min(ttl, math.MaxInt64/2))-m.skew, int64(longAgo)), math.MaxUint32))
}

func (m moment) left(expiry seconds) int32 {
	if expiry == never {
		return -1
	}
	return int32(min(max(int64(expiry)-int64(m.now), 0), math.MaxInt32))
}

func (m moment) wall(s seconds) time.Time {
	if s == never {
		return time.Time{}
	}
	return time.Unix(int64(s)+m.skew, 0)
}

type systemClock struct{ start time.Time }

func (c systemClock) Elapsed() time.Duration { return time.Since(c.start) }
func (systemClock) Wall() time.Time          { return time.Now() }

// clock turns a Clock into moments. Its seconds turn when the wall clock's do,
// so that an absolute expiry is met exactly.
type clock struct {
	source Clock
	origin time.Duration
}

func newClock(source Clock) clock {
	if source == nil {
		source = systemClock{time.Now()}
	}
	return clock{source, source.Elapsed() - time.Duration(source.Wall().Nanosecond())}
}

func (c *clock) now() moment {
	return moment{now: firstSecond + seconds((c.source.Elapsed()-c.origin)/time.Second)}
}

// nowWithWall is now for a caller that will convert calendar times.
func (c *clock) nowWithWall() moment {
	elapsed := c.source.Elapsed() - c.origin
	started := c.source.Wall().Add(-elapsed).Round(time.Second)
	return moment{now: firstSecond + seconds(elapsed/time.Second), skew: started.Unix() - int64(firstSecond)}
}

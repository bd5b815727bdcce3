package server

import (
	"math/bits"
	"sync"
	"time"

	"github.com/hetmcached/hetmcached/cache"
)

// meterShards spreads the one lock that a batch takes for its statistics.
const meterShards = 16

type totals struct {
	Commands
	bytesRead, bytesWritten, yields uint64
}

// tally is what a workspace has counted since it last published.
type tally struct {
	totals
	requests [NumClasses]uint64
}

type meter struct {
	mu      sync.Mutex
	totals  totals
	latency [NumClasses]Histogram
}

// count records a finally committed operation, as memcached would.
func (t *tally) count(op *cache.Op, r *request) {
	status := op.Result.Status
	hit, missed := status == cache.OK, status == cache.NotFound
	switch op.Kind {
	case cache.Get:
		if !r.more {
			t.requests[ClassGet]++
		}
		if op.Result.Marks&cache.Expired != 0 {
			t.GetExpired++
		}
		if op.Modifiers&cache.UpdateTTL != 0 && (hit || r.form != formMeta) {
			t.Touches++
			score(hit, missed, &t.TouchHits, &t.TouchMisses)
		} else {
			t.Gets++
			score(hit, missed, &t.GetHits, &t.GetMisses)
		}
		return
	case cache.Delete:
		t.requests[ClassDelete]++
		missed = missed || status == cache.Exists && r.form == formMeta
		score(hit && op.Modifiers&cache.Invalidate == 0, missed, &t.DeleteHits, &t.DeleteMisses)
	case cache.Incr:
		t.requests[ClassArithmetic]++
		score(hit && op.Result.Marks&cache.Created == 0, missed, &t.IncrHits, &t.IncrMisses)
	case cache.Decr:
		t.requests[ClassArithmetic]++
		score(hit && op.Result.Marks&cache.Created == 0, missed, &t.DecrHits, &t.DecrMisses)
	default:
		t.requests[ClassStore]++
		t.Sets++
		if op.Kind == cache.Set && op.Modifiers&cache.CompareCAS != 0 {
			score(hit, missed, &t.CASHits, &t.CASMisses)
			if status == cache.Exists {
				t.CASBadValue++
			}
		}
	}
	score(status == cache.TooLarge, status == cache.NoMemory, &t.TooLarge, &t.NoMemory)
}

func score(first, second bool, firsts, seconds *uint64) {
	if first {
		*firsts++
	} else if second {
		*seconds++
	}
}

// publish moves the workspace's tally to where Stats sees it.
func (c *conn) publish() {
	t := &c.w.tally
	if *t == (tally{}) {
		return
	}
	took := max(1, c.srv.now()-c.w.began)
	bucket := min(bits.Len64(uint64((took-1)/LatencyBound(0))), LatencyBuckets-1)
	m := &c.srv.meters[c.id%meterShards]
	m.mu.Lock()
	m.totals.add(&t.Commands)
	m.totals.bytesRead += t.bytesRead
	m.totals.bytesWritten += t.bytesWritten
	m.totals.yields += t.yields
	for class, n := range t.requests {
		if n > 0 {
			m.latency[class].Counts[bucket] += n
			m.latency[class].Sum += took * time.Duration(n)
		}
	}
	m.mu.Unlock()
	*t = tally{}
}

func (m *meter) addTo(s *Stats) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s.Commands.add(&m.totals.Commands)
	s.BytesRead += m.totals.bytesRead
	s.BytesWritten += m.totals.bytesWritten
	s.Yields += m.totals.yields
	for class := range m.latency {
		s.Latency[class].Sum += m.latency[class].Sum
		for bucket, n := range m.latency[class].Counts {
			s.Latency[class].Counts[bucket] += n
		}
	}
}

func (c *Commands) add(d *Commands) {
	c.Gets += d.Gets
	c.GetHits += d.GetHits
	c.GetMisses += d.GetMisses
	c.GetExpired += d.GetExpired
	c.Sets += d.Sets
	c.Touches += d.Touches
	c.TouchHits += d.TouchHits
	c.TouchMisses += d.TouchMisses
	c.DeleteHits += d.DeleteHits
	c.DeleteMisses += d.DeleteMisses
	c.IncrHits += d.IncrHits
	c.IncrMisses += d.IncrMisses
	c.DecrHits += d.DecrHits
	c.DecrMisses += d.DecrMisses
	c.CASHits += d.CASHits
	c.CASMisses += d.CASMisses
	c.CASBadValue += d.CASBadValue
	c.Flushes += d.Flushes
	c.Meta += d.Meta
	c.TooLarge += d.TooLarge
	c.NoMemory += d.NoMemory
	c.Auths += d.Auths
	c.AuthErrors += d.AuthErrors
	c.TxCommitted += d.TxCommitted
	c.TxAborted += d.TxAborted
	c.TxRefused += d.TxRefused
}

package protocol

import (
	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/stats"
)

// Count records a request's finally committed operations, as memcached would. A
// retrieval may come in parts.
func Count(t *stats.Tally, r *Request, ops []cache.Op, last bool) {
	switch r.Form {
	case Get, Gets:
		countReads(t, ops, false)
		if last && !r.More {
			t.Requests[stats.Get]++
		}
	case Classic, Meta, Binary:
		countOne(t, ops, r.Form == Meta)
	case Debug:
		t.Counts[stats.Debugs]++
	default:
		score(t, r.Fault == Oversized, r.Fault == Unterminated, stats.TooLarge, stats.Sets)
	}
}

// countReads takes operations that have the same modifiers.
func countReads(t *stats.Tally, ops []cache.Op, meta bool) {
	var hits, expired uint64
	for i := range ops {
		if ops[i].Result.Status == cache.OK {
			hits++
		}
		if ops[i].Result.Marks&cache.Expired != 0 {
			expired++
		}
	}
	all, hit, missed := stats.Gets, stats.GetHits, stats.GetMisses
	if len(ops) > 0 && ops[0].Modifiers&cache.UpdateTTL != 0 && (hits > 0 || !meta) {
		all, hit, missed = stats.Touches, stats.TouchHits, stats.TouchMisses
	}
	t.Counts[all] += uint64(len(ops))
	t.Counts[hit] += hits
	t.Counts[missed] += uint64(len(ops)) - hits
	t.Counts[stats.GetExpired] += expired
}

func countOne(t *stats.Tally, ops []cache.Op, meta bool) {
	op := &ops[0]
	status := op.Result.Status
	hit, missed := status == cache.OK, status == cache.NotFound
	switch op.Kind {
	case cache.Get:
		t.Requests[stats.Get]++
		countReads(t, ops[:1], meta)
		return
	case cache.Delete:
		t.Requests[stats.Delete]++
		missed = missed || status == cache.Exists && meta
		score(t, hit && op.Modifiers&cache.Invalidate == 0, missed, stats.DeleteHits, stats.DeleteMisses)
	case cache.Incr:
		t.Requests[stats.Arithmetic]++
		score(t, hit && op.Result.Marks&cache.Created == 0, missed, stats.IncrHits, stats.IncrMisses)
	case cache.Decr:
		t.Requests[stats.Arithmetic]++
		score(t, hit && op.Result.Marks&cache.Created == 0, missed, stats.DecrHits, stats.DecrMisses)
	default:
		t.Requests[stats.Store]++
		t.Counts[stats.Sets]++
		if op.Kind == cache.Set && op.Modifiers&cache.CompareCAS != 0 {
			score(t, hit, missed, stats.CASHits, stats.CASMisses)
			if status == cache.Exists {
				t.Counts[stats.CASBadValue]++
			}
		}
	}
	score(t, status == cache.TooLarge, status == cache.NoMemory, stats.TooLarge, stats.NoMemory)
}

func score(t *stats.Tally, first, second bool, firsts, seconds stats.Counter) {
	if first {
		t.Counts[firsts]++
	} else if second {
		t.Counts[seconds]++
	}
}

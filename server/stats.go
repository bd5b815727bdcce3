package server

import (
	"time"

	"github.com/hetmcached/hetmcached/server/internal/stats"
)

// Stats is a snapshot of a server's counters since it started. "stats reset"
// changes what the stats command shows, never these.
type Stats struct {
	Started  time.Time // when New made the server
	Commands Commands  // of every protocol

	BytesRead, BytesWritten uint64 // of requests and of replies

	Conns         int    // open now
	MaxConns      int    // Options.MaxConns
	TotalConns    uint64 // ever accepted
	RejectedConns uint64 // turned away at MaxConns
	Accepting     bool   // a listener is open, and none is short of descriptors
	ListenPauses  uint64 // times accepting paused for lack of descriptors (listen_disabled_num)
	Yields        uint64 // times a connection gave way under RequestsPerTurn (conn_yields)
	IdleKicks     uint64 // connections closed by IdleTimeout
	TLSErrors     uint64 // failed handshakes
	Panics        uint64 // connections closed because their handler panicked

	BufferBytes uint64 // memory that connections hold now for long requests, large values and unsent replies
	StallKicks  uint64 // stalled clients dropped because that memory was short
	Spills      uint64 // always 0: the server writes no file

	// Latency is indexed by Class. A request's latency runs from the parsing
	// of its batch to the writing of that batch's replies.
	Latency [NumClasses]Histogram
}

// Commands counts commands by outcome, with the meanings of memcached's stats.
// A retrieval counts once per key.
type Commands struct {
	Gets                   uint64 // cmd_get
	GetHits, GetMisses     uint64 // get_hits, get_misses
	GetExpired             uint64 // get_expired
	Sets                   uint64 // cmd_set: every storage command, cas included
	Touches                uint64 // cmd_touch
	TouchHits, TouchMisses uint64 // touch_hits, touch_misses
	DeleteHits             uint64 // delete_hits
	DeleteMisses           uint64 // delete_misses
	IncrHits, IncrMisses   uint64 // incr_hits, incr_misses
	DecrHits, DecrMisses   uint64 // decr_hits, decr_misses
	CASHits, CASMisses     uint64 // cas_hits, cas_misses
	CASBadValue            uint64 // cas_badval
	Flushes                uint64 // cmd_flush
	Meta                   uint64 // cmd_meta: the me command, as in memcached
	TooLarge               uint64 // store_too_large
	NoMemory               uint64 // store_no_memory
	Auths, AuthErrors      uint64 // auth_cmds, auth_errors

	TxCommitted uint64 // exec answered COMMITTED
	TxAborted   uint64 // exec answered ABORTED
	TxRefused   uint64 // exec answered an error
}

// Class groups commands for latency.
type Class uint8

// The classes.
const (
	ClassGet        Class = iota // get, gat, touch, mg; a multiget counts once
	ClassStore                   // set, add, replace, append, prepend, cas, ms
	ClassDelete                  // delete, md
	ClassArithmetic              // incr, decr, ma
	ClassExec                    // a multi-key transaction
	NumClasses
)

// String is the class's name, fit for a metric label.
func (c Class) String() string {
	return [NumClasses]string{"get", "store", "delete", "arithmetic", "exec"}[c]
}

// LatencyBuckets is the number of buckets in a Histogram.
const LatencyBuckets = stats.Buckets

// Histogram counts requests by latency.
type Histogram struct {
	// Counts[i] is the requests slower than LatencyBound(i-1) and no slower
	// than LatencyBound(i). The last bucket also takes everything slower.
	Counts [LatencyBuckets]uint64
	// Sum is the latencies of all those requests, added up.
	Sum time.Duration
}

// LatencyBound is the upper bound of a Histogram's bucket: 4 µs, doubling.
func LatencyBound(bucket int) time.Duration { return stats.FirstBound << bucket }

// Stats returns the server's counters.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	all := s.events
	all.Conns = len(s.conns)
	all.Accepting = len(s.listeners) > 0 && s.paused == 0 && s.stopping.Err() == nil
	s.mu.Unlock()
	all.Started, all.MaxConns = s.started, s.opts.MaxConns
	all.BufferBytes = uint64(s.shared.Heap.Used() + s.shared.Pages.Used())
	var totals stats.Totals
	for _, m := range s.meters {
		m.AddTo(&totals)
	}
	n := &totals.Counts
	all.Commands = commands(n)
	all.BytesRead, all.BytesWritten, all.Yields = n[stats.BytesRead], n[stats.BytesWritten], n[stats.Yields]
	all.IdleKicks, all.StallKicks, all.Panics = n[stats.IdleKicks], n[stats.StallKicks], all.Panics+n[stats.Panics]
	for class, h := range totals.Latency {
		all.Latency[class] = Histogram(h)
	}
	return all
}

func commands(n *stats.Counts) Commands {
	return Commands{
		Gets:         n[stats.Gets],
		GetHits:      n[stats.GetHits],
		GetMisses:    n[stats.GetMisses],
		GetExpired:   n[stats.GetExpired],
		Sets:         n[stats.Sets],
		Touches:      n[stats.Touches],
		TouchHits:    n[stats.TouchHits],
		TouchMisses:  n[stats.TouchMisses],
		DeleteHits:   n[stats.DeleteHits],
		DeleteMisses: n[stats.DeleteMisses],
		IncrHits:     n[stats.IncrHits],
		IncrMisses:   n[stats.IncrMisses],
		DecrHits:     n[stats.DecrHits],
		DecrMisses:   n[stats.DecrMisses],
		CASHits:      n[stats.CASHits],
		CASMisses:    n[stats.CASMisses],
		CASBadValue:  n[stats.CASBadValue],
		Flushes:      n[stats.Flushes],
		Meta:         n[stats.Debugs],
		TooLarge:     n[stats.TooLarge],
		NoMemory:     n[stats.NoMemory],
		Auths:        n[stats.Auths],
		AuthErrors:   n[stats.AuthErrors],
		TxCommitted:  n[stats.TxCommitted],
		TxAborted:    n[stats.TxAborted],
		TxRefused:    n[stats.TxRefused],
	}
}

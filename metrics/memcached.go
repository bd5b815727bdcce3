package metrics

import (
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/version"
	"github.com/hetmcached/hetmcached/server"
)

func (out sink) identity(started time.Time) {
	out.gauge("memcached_up", "Always 1: the server answers its own scrapes.").add(1)
	out.gauge("memcached_version", "Always 1, labelled with the memcached release that the version command names.", "version").
		add(1, version.Memcached)
	out.counter("memcached_uptime_seconds", "Seconds since the server started.").add(time.Since(started).Seconds())
	out.gauge("memcached_time_seconds", "Unix time by the server's clock.").add(float64(time.Now().Unix()))
}

func (out sink) processorTime() {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) != nil {
		return
	}
	out.counter("memcached_process_user_cpu_seconds_total", "Processor time spent in user mode.").
		add(time.Duration(usage.Utime.Nano()).Seconds())
	out.counter("memcached_process_system_cpu_seconds_total", "Processor time spent in the kernel.").
		add(time.Duration(usage.Stime.Nano()).Seconds())
}

func (out sink) commands(c server.Commands) {
	// As in memcached_exporter, a cas is not also counted as a set.
	sets := c.Sets - min(c.Sets, c.CASHits+c.CASMisses+c.CASBadValue)
	out.counter("memcached_commands_total", "Commands by outcome. A retrieval counts once per key.", "command", "status").
		count(c.GetHits, "get", "hit").count(c.GetMisses, "get", "miss").
		count(sets, "set", "hit").
		count(c.CASHits, "cas", "hit").count(c.CASMisses, "cas", "miss").count(c.CASBadValue, "cas", "badval").
		count(c.DeleteHits, "delete", "hit").count(c.DeleteMisses, "delete", "miss").
		count(c.IncrHits, "incr", "hit").count(c.IncrMisses, "incr", "miss").
		count(c.DecrHits, "decr", "hit").count(c.DecrMisses, "decr", "miss").
		count(c.TouchHits, "touch", "hit").count(c.TouchMisses, "touch", "miss").
		count(c.Flushes, "flush", "hit")
	out.counter("memcached_item_too_large_total", "Values refused for being larger than -I.").count(c.TooLarge)
	out.counter("memcached_item_no_memory_total", "Values refused because memory was full under -M.").count(c.NoMemory)
	out.counter("memcached_slab_items_outofmemory_total", "Values refused for lack of memory.", "slab").count(c.NoMemory, "1")
	out.counter("hetm_logins_total", "Attempts to authenticate.", "status").
		count(c.Auths-min(c.Auths, c.AuthErrors), "accepted").count(c.AuthErrors, "refused")
	out.counter("hetm_multikey_transactions_total", "Multi-key transactions by outcome.", "status").
		count(c.TxCommitted, "committed").count(c.TxAborted, "aborted").count(c.TxRefused, "refused")
}

func (out sink) connections(s *server.Stats) {
	out.counter("memcached_read_bytes_total", "Bytes read from clients.").count(s.BytesRead)
	out.counter("memcached_written_bytes_total", "Bytes sent to clients.").count(s.BytesWritten)
	out.gauge("memcached_current_connections", "Open client connections.").add(float64(s.Conns))
	out.gauge("memcached_max_connections", "The limit on connections, -c.").add(float64(s.MaxConns))
	out.gauge("memcached_accepting_connections", "1 while new connections are being accepted.").flag(s.Accepting)
	out.counter("memcached_connections_total", "Connections accepted.").count(s.TotalConns)
	out.counter("memcached_connections_rejected_total", "Connections turned away at -c.").count(s.RejectedConns)
	out.counter("memcached_connections_yielded_total", "Times a connection gave way to others under -R.").count(s.Yields)
	out.counter("memcached_connections_listener_disabled_total", "Times accepting paused for lack of file descriptors.").
		count(s.ListenPauses)
	out.counter("hetm_connections_dropped_total", "Connections that the server closed.", "cause").
		count(s.IdleKicks, "idle").count(s.TLSErrors, "tls").count(s.Panics, "panic")
	out.gauge("hetm_buffer_bytes", "Memory that connections hold for long requests, large values and unsent replies.").count(s.BufferBytes)
	out.counter("hetm_buffer_spills_total", "Always 0: no buffer moves to a file.").count(s.Spills)
	out.counter("hetm_stall_kicks_total", "Stalled clients dropped because others needed the memory that they held.").count(s.StallKicks)
}

func (out sink) latency(classes *[server.NumClasses]server.Histogram) {
	desc := prometheus.NewDesc("hetm_request_duration_seconds",
		"Time from parsing a request's batch to writing its replies.", []string{"class"}, nil)
	bound := func(bucket int) float64 { return server.LatencyBound(bucket).Seconds() }
	for class := range server.NumClasses {
		h := &classes[class]
		out.histogram(desc, h.Counts[:], bound, h.Sum.Seconds(), class.String())
	}
}

func (out sink) items(s *cache.Stats) {
	out.gauge("memcached_current_items", "Items held.").count(s.Items)
	out.gauge("memcached_current_bytes", "Bytes of the items held: headers, keys and values.").count(s.Bytes)
	out.gauge("memcached_limit_bytes", "The size of one replica, -m.").count(s.Limit)
	out.gauge("memcached_malloced_bytes", "The part of the limit that the index leaves for items now.").count(s.ArenaBytes)
	out.counter("memcached_items_total", "Items ever stored.").count(s.Stored)
	out.counter("memcached_items_evicted_total", "Live items dropped to make room.").count(s.Evictions)
	out.counter("memcached_items_reclaimed_total", "Expired items removed.").count(s.Reclaimed)
	out.counter("memcached_slab_items_evicted_unfetched_total", "Evicted items that had never been read.", "slab").count(s.EvictedUnfetched, "1")
	out.counter("memcached_slab_items_evicted_nonzero_total", "Evicted items that had an expiry.", "slab").count(s.EvictedNonzero, "1")
	out.gauge("memcached_slab_items_evicted_time_seconds", "How long the last evicted item had been idle.", "slab").add(s.EvictedIdle.Seconds(), "1")
	out.counter("memcached_slab_items_expired_unfetched_total", "Expired items removed that had never been read.", "slab").count(s.ExpiredUnfetched, "1")
	out.counter("hetm_lookups_total", "Reads of the cache, touches included, whether or not they came through a server.", "status").
		count(s.Hits, "hit").count(s.Misses, "miss")
	out.counter("hetm_cleaned_bytes_total", "Bytes copied to win memory back or to resize the index.").count(s.Moved)
	out.gauge("hetm_index_slots", "Slots in the index now. It grows and shrinks with the number of items.").count(s.IndexSlots)
}

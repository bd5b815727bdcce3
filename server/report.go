package server

import (
	"cmp"
	"fmt"
	"maps"
	"math/bits"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/version"
	"github.com/hetmcached/hetmcached/server/internal/loop"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/sizeclass"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/token"
	"github.com/hetmcached/hetmcached/server/internal/watch"
)

// hotKeys is how many keys "stats hotkeys" lists.
const hotKeys = 32

// unlisted is the counters that only the stats command shows.
type unlisted struct {
	pausedFor   time.Duration // accepting, for lack of descriptors
	tlsSessions uint64        // that were not resumed
}

// emitter sends one statistic, in the form of the connection's protocol.
type emitter func(name, value string)

func (emit emitter) number(name string, n uint64) { emit(name, strconv.FormatUint(n, 10)) }

type statistic struct {
	name  string
	value uint64
}

func (emit emitter) numbers(prefix string, list []statistic) {
	for _, s := range list {
		emit.number(prefix+s.name, s.value)
	}
}

func oneIf(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// report emits a group of statistics, and reports whether there is such a group.
func (s *Server) report(w *protocol.Reply, group string, emit emitter) bool {
	switch group {
	case "":
		s.reportGeneral(emit)
	case "settings":
		s.reportSettings(emit)
	case "items":
		s.reportItems(emit)
	case "slabs":
		s.reportSlabs(emit)
	case "conns":
		s.reportConns(w.Client, emit)
	case "sizes":
		emit("sizes_status", "disabled")
	case "hetm":
		emit.numbers("", hetmStatistics(s.cache.Stats()))
	case "hotkeys":
		for _, key := range stats.Hottest(s.meters, hotKeys, s.now()) {
			emit.number(string(token.AppendEscaped(nil, []byte(key.Name))), key.Uses)
		}
	default:
		return false
	}
	return true
}

// totals lists the statistics that "stats reset" sets back to zero.
func (now *snapshot) totals() []statistic {
	s, c, held := &now.server, &now.server.Commands, &now.cache
	return []statistic{
		{"total_connections", s.TotalConns},
		{"rejected_connections", s.RejectedConns},
		{"cmd_get", c.Gets},
		{"cmd_set", c.Sets},
		{"cmd_flush", c.Flushes},
		{"cmd_touch", c.Touches},
		{"cmd_meta", c.Meta},
		{"get_hits", c.GetHits},
		{"get_misses", c.GetMisses},
		{"get_expired", c.GetExpired},
		{"get_flushed", 0}, // a flush leaves nothing for a get to find
		{"delete_misses", c.DeleteMisses},
		{"delete_hits", c.DeleteHits},
		{"incr_misses", c.IncrMisses},
		{"incr_hits", c.IncrHits},
		{"decr_misses", c.DecrMisses},
		{"decr_hits", c.DecrHits},
		{"cas_misses", c.CASMisses},
		{"cas_hits", c.CASHits},
		{"cas_badval", c.CASBadValue},
		{"touch_hits", c.TouchHits},
		{"touch_misses", c.TouchMisses},
		{"store_too_large", c.TooLarge},
		{"store_no_memory", c.NoMemory},
		{"auth_cmds", c.Auths},
		{"auth_errors", c.AuthErrors},
		{"idle_kicks", s.IdleKicks},
		{"bytes_read", s.BytesRead},
		{"bytes_written", s.BytesWritten},
		{"listen_disabled_num", s.ListenPauses},
		{"time_in_listen_disabled_us", uint64(now.unlisted.pausedFor.Microseconds())},
		{"conn_yields", s.Yields},
		{"ssl_handshake_errors", s.TLSErrors},
		{"ssl_new_sessions", now.unlisted.tlsSessions},
		{"response_obj_oom", s.StallKicks},
		{"log_worker_written", now.watch.Events},
		{"log_watcher_sent", now.watch.Sent},
		{"log_watcher_skipped", now.watch.Skipped},
		{"total_items", held.Stored},
		{"evictions", held.Evictions},
		{"evicted_unfetched", held.EvictedUnfetched},
		{"evicted_nonzero", held.EvictedNonzero},
		{"reclaimed", held.Reclaimed},
		{"expired_unfetched", held.ExpiredUnfetched},
		{"cleaned_bytes", held.Moved},
		{"tx_committed", c.TxCommitted},
		{"tx_aborted", c.TxAborted},
		{"tx_refused", c.TxRefused},
		{"buffer_spills", s.Spills},
		{"stall_kicks", s.StallKicks},
		{"handler_panics", s.Panics},
	}
}

// snapshot is the state that the stats commands show.
type snapshot struct {
	server   Stats
	unlisted unlisted
	cache    cache.Stats
	watch    watch.Stats
	counters []statistic // since the last reset
}

func (s *Server) snapshot() *snapshot {
	s.mu.Lock()
	baseline, unlisted := s.baseline, s.unlisted // taken first, so that no counter is below it
	s.mu.Unlock()
	now := &snapshot{server: s.Stats(), unlisted: unlisted, cache: s.cache.Stats(), watch: s.observer.Watchers.Stats()}
	now.counters = now.totals()
	for i, c := range now.counters {
		now.counters[i].value -= baseline[c.name]
	}
	return now
}

func (s *snapshot) counter(name string) uint64 {
	return s.counters[slices.IndexFunc(s.counters, func(c statistic) bool { return c.name == name })].value
}

func (s *Server) resetStats() {
	baseline := make(map[string]uint64)
	for _, counter := range s.snapshot().totals() {
		baseline[counter.name] = counter.value
	}
	for _, m := range s.meters {
		m.Hot.Reset()
	}
	s.observer.Prefixes.Reset()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.baseline = baseline
}

func (s *Server) reportGeneral(emit emitter) {
	now := s.snapshot()
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on bad arguments
	emit.number("pid", uint64(os.Getpid()))
	// memcached's uptime starts above zero too: tools divide by it.
	emit.number("uptime", uint64(s.now()/time.Second)+1)
	emit.number("time", uint64(time.Now().Unix()))
	emit("version", version.Memcached)
	emit("hetmcached_version", s.opts.Version)
	emit.number("pointer_size", strconv.IntSize)
	emit("rusage_user", fmt.Sprintf("%d.%06d", usage.Utime.Sec, usage.Utime.Usec))
	emit("rusage_system", fmt.Sprintf("%d.%06d", usage.Stime.Sec, usage.Stime.Usec))
	emit.numbers("", []statistic{
		{"max_connections", uint64(now.server.MaxConns)},
		{"curr_connections", uint64(now.server.Conns)},
		{"connection_structures", uint64(now.server.Conns)},
		{"accepting_conns", oneIf(now.server.Accepting)},
		{"threads", uint64(s.opts.Threads)},
		{"limit_maxbytes", now.cache.Limit},
		{"hash_power_level", uint64(bits.Len64(now.cache.IndexSlots / 16))}, // of its sets, which have 8 slots
		{"hash_bytes", now.cache.IndexBytes},
		{"hash_is_expanding", 0},
		{"bytes", now.cache.Bytes},
		{"curr_items", now.cache.Items},
		{"buffer_bytes", now.server.BufferBytes},
		{"log_watchers", uint64(now.watch.Watchers)},
	})
	emit.numbers("", now.counters)
	emit.numbers("", zeros(`read_buf_oom malloc_fails log_worker_dropped unexpected_napi_ids round_robin_fallback
		slab_global_page_pool slabs_moved slab_reassign_running slab_reassign_rescues slab_reassign_chunk_rescues
		slab_reassign_evictions_nomem slab_reassign_inline_reclaim slab_reassign_busy_items slab_reassign_busy_deletes
		slab_reassign_busy_nomem lru_crawler_running lru_crawler_starts crawler_reclaimed crawler_items_checked
		lru_maintainer_juggles lru_bumps_dropped lrutail_reflocked evicted_active moves_to_cold moves_to_warm moves_within_lru`))
	if loaded := s.opts.TLSLoaded; loaded != nil {
		emit.number("time_since_server_cert_refresh", uint64(time.Since(loaded())/time.Second))
	}
}

func (s *Server) reportSettings(emit emitter) {
	o := &s.opts
	port, socket := 0, "NULL"
	var hosts []string
	s.mu.Lock()
	for _, l := range s.listeners {
		switch addr := l.Addr().(type) {
		case *net.TCPAddr:
			port, hosts = cmp.Or(port, addr.Port), append(hosts, addr.IP.String())
		case *net.UnixAddr:
			socket = addr.Name
		}
	}
	s.mu.Unlock()
	binding := string(o.Protocol)
	if o.Protocol == Auto {
		binding = "auto-negotiate"
	}
	settings := []Setting{
		{"maxbytes", strconv.FormatUint(s.cache.Stats().Limit, 10)},
		{"maxconns", strconv.Itoa(o.MaxConns)},
		{"tcpport", strconv.Itoa(port)},
		{"udpport", "0"},
		{"inter", cmp.Or(strings.Join(hosts, ","), "NULL")},
		{"verbosity", strconv.FormatInt(s.verbosity.Load(), 10)},
		{"evictions", "on"},
		{"domain_socket", socket},
		{"shutdown_command", token.YesNo(o.OnShutdown != nil)},
		{"num_threads", strconv.Itoa(o.Threads)},
		{"io", string(o.IO)},
		{"num_threads_per_udp", "0"},
		{"num_napi_ids", "0"},
		{"oldest", strconv.FormatInt(s.flushedAt.Load()/int64(time.Second), 10)},
		{"stat_key_prefix", string([]byte{s.observer.Prefixes.Delimiter()})},
		{"detail_enabled", token.YesNo(s.observer.Prefixes.On())},
		{"watcher_logbuf_size", strconv.Itoa(watch.BufferSize)},
		// These three give the size classes that stats reports.
		{"growth_factor", "1.25"},
		{"chunk_size", "48"},
		{"slab_chunk_max", strconv.Itoa(sizeclass.Chunk(sizeclass.Last))},
		{"hash_algorithm", "maphash"},
		{"hashpower_init", "0"},
		{"tail_repair_time", "0"},
		{"client_flags_size", "4"},
		{"inline_ascii_response", "no"},
		{"read_buf_mem_limit", strconv.Itoa(heapLimit)},
		{"reqs_per_event", strconv.Itoa(o.RequestsPerTurn)},
		{"cas_enabled", token.YesNo(!o.DisableCAS)},
		{"binding_protocol", binding},
		{"auth_enabled_sasl", token.YesNo(o.SASL)},
		{"auth_enabled_ascii", token.YesNo(o.TextAuth)},
		{"item_size_max", strconv.Itoa(s.cache.MaxValue())},
		{"maxconns_fast", "yes"},
		{"slab_reassign", "no"},
		{"slab_automove", "0"},
		{"lru_crawler", "no"},
		{"lru_maintainer_thread", "no"},
		{"lru_segmented", "no"},
		{"temp_lru", "no"},
		{"flush_enabled", token.YesNo(!o.DisableFlush)},
		{"dump_enabled", token.YesNo(!o.DisableDump)},
		{"idle_timeout", strconv.FormatFloat(o.IdleTimeout.Seconds(), 'f', -1, 64)},
		{"track_sizes", "no"},
		{"ssl_enabled", token.YesNo(o.TLS != nil)},
		{"ssl_kernel_tls", "no"},
		{"ssl_wbuf_size", "16384"}, // one record
	}
	for _, extra := range o.Settings {
		if i := slices.IndexFunc(settings, func(s Setting) bool { return s.Name == extra.Name }); i >= 0 {
			settings[i] = extra
		} else {
			settings = append(settings, extra)
		}
	}
	for _, setting := range settings {
		emit(setting.Name, setting.Value)
	}
}

func (s *Server) reportConns(asker uint64, emit emitter) {
	s.mu.Lock()
	listeners, conns := slices.Clone(s.listeners), maps.Clone(s.conns)
	s.mu.Unlock()
	for _, l := range listeners {
		prefix := strconv.FormatUint(l.id, 10) + ":"
		emit(prefix+"addr", addressText(l.Addr()))
		emit(prefix+"state", "conn_listening")
	}
	for _, c := range slices.SortedFunc(maps.Keys(conns), func(a, b *loop.Conn) int { return cmp.Compare(a.ID, b.ID) }) {
		prefix := strconv.FormatUint(c.ID, 10) + ":"
		peer, local := c.Peer, conns[c].Addr()
		if _, ok := local.(*net.UnixAddr); ok {
			peer = local // its clients have no names
		}
		waiting, last := c.Observe()
		state := [...]string{loop.AwaitingRequest: "conn_waiting", loop.AwaitingRest: "conn_nread", loop.AwaitingRoom: "conn_mwrite"}[waiting]
		if c.ID == asker {
			state = "conn_parse_cmd"
		}
		emit(prefix+"addr", addressText(peer))
		emit(prefix+"listen_addr", addressText(local))
		emit(prefix+"state", state)
		emit.number(prefix+"secs_since_last_cmd", uint64((s.now()-last)/time.Second))
	}
}

func addressText(addr net.Addr) string {
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.To4() == nil {
		return "tcp6:" + addr.String()
	}
	return addr.Network() + ":" + addr.String()
}

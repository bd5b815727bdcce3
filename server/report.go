package server

import (
	"cmp"
	"fmt"
	"maps"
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
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

const (
	// hotKeys is how many keys "stats hotkeys" lists.
	hotKeys = 32
	// ageSample is how many items "stats items" looks at for the oldest.
	ageSample = 1024
)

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

// counters lists the statistics that "stats reset" sets back to zero.
func counters(s *Stats, held *cache.Stats) []statistic {
	c := &s.Commands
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
		{"conn_yields", s.Yields},
		{"ssl_handshake_errors", s.TLSErrors},
		{"total_items", held.Stored},
		{"evictions", held.Evictions},
		{"reclaimed", held.Reclaimed},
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
	cache    cache.Stats
	counters []statistic // since the last reset
}

func (s *Server) snapshot() *snapshot {
	s.mu.Lock()
	baseline := s.baseline // taken first, so that no counter is below it
	s.mu.Unlock()
	now := &snapshot{server: s.Stats(), cache: s.cache.Stats()}
	now.counters = counters(&now.server, &now.cache)
	for i, c := range now.counters {
		now.counters[i].value -= baseline[c.name]
	}
	return now
}

func (s *snapshot) counter(name string) uint64 {
	return s.counters[slices.IndexFunc(s.counters, func(c statistic) bool { return c.name == name })].value
}

func (s *Server) resetStats() {
	served, held := s.Stats(), s.cache.Stats()
	baseline := make(map[string]uint64)
	for _, counter := range counters(&served, &held) {
		baseline[counter.name] = counter.value
	}
	for _, m := range s.meters {
		m.Hot.Reset()
	}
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
		{"hash_bytes", now.cache.IndexBytes},
		{"hash_is_expanding", 0},
		{"bytes", now.cache.Bytes},
		{"curr_items", now.cache.Items},
		{"buffer_bytes", now.server.BufferBytes},
	})
	emit.numbers("", now.counters)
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
		{"detail_enabled", "no"},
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

// reportItems shows the cache as one slab class; like memcached, only if it holds anything.
func (s *Server) reportItems(emit emitter) {
	now := s.snapshot()
	if now.cache.Items == 0 {
		return
	}
	seen, age := 0, time.Duration(0)
	for item := range s.cache.Items(false) {
		age = max(age, item.Idle)
		if seen++; seen == ageSample {
			break
		}
	}
	emit.numbers("items:1:", []statistic{
		{"number", now.cache.Items},
		{"age", uint64(age / time.Second)},
		{"mem_requested", now.cache.Bytes},
		{"evicted", now.counter("evictions")},
		{"evicted_time", 0},
		{"outofmemory", now.counter("store_no_memory")},
		{"tailrepairs", 0},
		{"reclaimed", now.counter("reclaimed")},
	})
}

// reportSlabs shows the arena as one page, cut into chunks of the mean item's size.
func (s *Server) reportSlabs(emit emitter) {
	now := s.snapshot()
	items := now.cache.Items
	if items > 0 {
		chunk := max(1, now.cache.Bytes/items)
		chunks := max(items, now.cache.ArenaBytes/chunk)
		emit.numbers("1:", []statistic{
			{"chunk_size", chunk},
			{"chunks_per_page", chunks},
			{"total_pages", 1},
			{"total_chunks", chunks},
			{"used_chunks", items},
			{"free_chunks", chunks - items},
			{"free_chunks_end", 0},
		})
		for _, name := range []string{"get_hits", "cmd_set", "delete_hits", "incr_hits", "decr_hits", "cas_hits", "cas_badval", "touch_hits"} {
			emit.number("1:"+name, now.counter(name))
		}
	}
	emit.number("active_slabs", oneIf(items > 0))
	emit.number("total_malloced", now.cache.ArenaBytes)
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

package server

import (
	"errors"
	"strings"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// maxVerbosity is the highest level that the verbosity command can set.
const maxVerbosity = 2

// console runs one text command that is not a cache operation. Those before it have been answered.
type console struct {
	host
	*protocol.Reply
}

func (h host) Administer(w *protocol.Reply, name, args []byte) {
	c := console{h, w}
	var a token.Arguments
	a.Split(args)
	switch string(name) {
	case "flush_all":
		c.parseFlush(&a)
	case "stats":
		c.parseStats(&a)
	case "verbosity":
		c.parseVerbosity(&a)
	case "shutdown":
		c.parseShutdown(&a)
	case "refresh_certs":
		c.refreshCerts(a.NoReply())
	case "lru_crawler":
		c.parseCrawler(&a)
	case "lru":
		c.SayUnless(a.NoReply(), checkLRU(&a))
	case "slabs":
		c.SayUnless(a.NoReply(), checkSlabs(&a))
	case "cache_memlimit":
		c.parseMemoryLimit(&a)
	case "watch":
		c.watch(args)
	default:
		c.Say(protocol.Unknown)
	}
}

func (c console) parseFlush(a *token.Arguments) {
	delay, ok := cache.TTL(0), true
	if a.N == 2 || a.N == 1 && !a.NoReply() {
		delay, ok = token.TTL(a.At[0])
	}
	switch {
	case a.N > 2:
		c.Say(protocol.Unknown)
	case !ok:
		c.Tally.Counts[stats.Flushes]++
		c.SayUnless(a.NoReply(), protocol.BadExptime)
	case c.Flush(c.Reply, delay):
		c.SayUnless(a.NoReply(), "OK")
	default:
		c.SayUnless(a.NoReply(), "CLIENT_ERROR flush_all not allowed")
	}
}

func (c console) parseVerbosity(a *token.Arguments) {
	level, ok := token.Uint(a.At[0])
	switch {
	case a.N < 1 || a.N > 2:
		c.Say(protocol.Unknown)
	case !ok:
		c.SayUnless(a.NoReply(), protocol.BadFormat)
	default:
		level = min(level, maxVerbosity)
		c.verbosity.Store(int64(level))
		if notify := c.opts.OnVerbosity; notify != nil {
			notify(int(level))
		}
		c.SayUnless(a.NoReply(), "OK")
	}
}

func (c console) parseShutdown(a *token.Arguments) {
	graceful := a.N == 1 && string(a.At[0]) == "graceful"
	switch {
	case c.opts.OnShutdown == nil:
		c.Say("ERROR: shutdown not enabled")
	case a.N > 0 && !graceful:
		c.Say("CLIENT_ERROR invalid shutdown mode")
	default:
		c.log.Info("shutdown requested", zap.Stringer("client", c.Peer))
		c.HangUp = true
		c.opts.OnShutdown(graceful)
	}
}

func (c console) refreshCerts(noreply bool) {
	reload := c.opts.ReloadTLS
	if reload == nil {
		c.SayUnless(noreply, "ERROR TLS certificates cannot be reloaded: TLS is not enabled")
	} else if err := reload(); err != nil {
		c.log.Error("kept the old TLS certificates", zap.Error(err))
		c.SayUnless(noreply, "SERVER_ERROR "+strings.Join(strings.Fields(err.Error()), " "))
	} else {
		c.SayUnless(noreply, "OK")
	}
}

func (c console) parseMemoryLimit(a *token.Arguments) {
	megabytes, ok := token.Uint(a.At[0])
	if !ok || a.N > 2 {
		c.Say(protocol.Unknown)
		return
	}
	switch err := c.cache.SetLimit(int64(min(megabytes, 1<<40) << 20)); {
	case err == nil:
		c.log.Info("memory limit changed", zap.Uint64("MiB", megabytes), zap.Stringer("client", c.Peer))
		c.SayUnless(a.NoReply(), "OK")
	case errors.Is(err, cache.ErrLimitTooSmall):
		c.SayUnless(a.NoReply(), "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 2m, or than twice -I")
	case errors.Is(err, cache.ErrLimitTooLarge):
		c.SayUnless(a.NoReply(), "MEMLIMIT_ADJUST_FAILED cannot grow past the starting size; restart with another -m")
	default:
		c.SayUnless(a.NoReply(), "SERVER_ERROR "+err.Error())
	}
}

func (c console) parseCrawler(a *token.Arguments) {
	switch string(a.At[0]) {
	case "metadump":
		c.dump(a, "ERROR metadump not allowed", c.metadumpLine, "END")
	case "mgdump":
		c.dump(a, "ERROR key dump not allowed", mgdumpLine, "EN")
	default:
		c.SayUnless(a.NoReply(), checkCrawler(a))
	}
}

func (c console) parseStats(a *token.Arguments) {
	group := string(a.At[0])
	switch {
	case group == "reset":
		c.resetStats()
		c.Say("RESET")
	case (group == "cachedump" || group == "hotkeys" || group == "detail") && c.opts.DisableDump:
		c.Say("CLIENT_ERROR stats " + group + " not allowed")
	case group == "sizes_disable": // these two replies have no END
		c.Say("STAT sizes_status disabled")
	case group == "sizes_enable":
		c.Say("STAT sizes_status error")
		c.Say("STAT sizes_error not_supported")
	case group == "cachedump":
		c.cachedump(a)
	case group == "detail":
		c.detail(string(a.At[1]))
	case c.report(c.Reply, group, func(name, value string) { c.Say("STAT " + name + " " + value) }):
		c.Say("END")
	default:
		c.Say(protocol.Unknown)
	}
}

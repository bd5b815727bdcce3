package server

import (
	"strings"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/version"
)

// maxVerbosity is the highest level that the verbosity command can set.
const maxVerbosity = 2

// administer runs a text command that is not a cache operation. Those before it have run.
func (c *conn) administer(name, line []byte) {
	var a arguments
	a.split(line)
	switch string(name) {
	case "version":
		c.say("VERSION " + version.Memcached)
	case "quit":
		c.closing = true
	case "flush_all":
		c.parseFlush(&a)
	case "stats":
		c.parseStats(&a)
	case "verbosity":
		c.parseVerbosity(&a)
	case "shutdown":
		c.parseShutdown(&a)
	case "refresh_certs":
		c.refreshCerts(a.noreply())
	case "lru_crawler":
		c.parseCrawler(&a)
	case "lru":
		c.ignore(&a, "tune", "mode", "temp_ttl")
	case "slabs":
		if string(a.at[0]) == "reassign" {
			c.sayUnless(a.noreply(), "BADCLASS there are no slab classes to move memory between")
		} else {
			c.ignore(&a, "automove")
		}
	case "cache_memlimit":
		c.parseMemoryLimit(&a)
	case "watch":
		c.say("ERROR watch is not supported; use stats hotkeys or the metrics endpoint")
	case "exec", "discard":
		c.say("CLIENT_ERROR " + string(name) + " without multi")
	default:
		if isHTTP(line) {
			c.closing = true
		} else {
			c.say(errUnknown)
		}
	}
}

// ignore accepts the subcommands that tune parts of memcached which do not exist here.
func (c *conn) ignore(a *arguments, subcommands ...string) {
	for _, known := range subcommands {
		if string(a.at[0]) == known {
			c.sayUnless(a.noreply(), "OK")
			return
		}
	}
	c.say(errUnknown)
}

func (c *conn) parseFlush(a *arguments) {
	delay, ok := cache.TTL(0), true
	if a.n == 2 || a.n == 1 && !a.noreply() {
		delay, ok = parseTTL(a.at[0])
	}
	switch {
	case a.n > 2:
		c.say(errUnknown)
	case !ok:
		c.w.tally.Flushes++
		c.sayUnless(a.noreply(), errExptime)
	case c.flushAll(delay):
		c.sayUnless(a.noreply(), "OK")
	default:
		c.sayUnless(a.noreply(), "CLIENT_ERROR flush_all not allowed")
	}
}

func (c *conn) flushAll(delay cache.TTL) (allowed bool) {
	c.w.tally.Flushes++
	if !c.srv.opts.DisableFlush {
		c.srv.cache.Flush(delay)
	}
	return !c.srv.opts.DisableFlush
}

func (c *conn) parseVerbosity(a *arguments) {
	level, ok := parseUint(a.at[0])
	switch {
	case a.n < 1 || a.n > 2:
		c.say(errUnknown)
	case !ok:
		c.sayUnless(a.noreply(), errFormat)
	default:
		level = min(level, maxVerbosity)
		c.srv.verbosity.Store(int64(level))
		if notify := c.srv.opts.OnVerbosity; notify != nil {
			notify(int(level))
		}
		c.sayUnless(a.noreply(), "OK")
	}
}

func (c *conn) parseShutdown(a *arguments) {
	graceful := a.n == 1 && string(a.at[0]) == "graceful"
	switch {
	case c.srv.opts.OnShutdown == nil:
		c.say("ERROR: shutdown not enabled")
	case a.n > 0 && !graceful:
		c.say("CLIENT_ERROR invalid shutdown mode")
	default:
		c.srv.log.Info("shutdown requested", zap.Stringer("client", c.socket.RemoteAddr()))
		c.closing = true
		c.srv.opts.OnShutdown(graceful)
	}
}

func (c *conn) refreshCerts(noreply bool) {
	reload := c.srv.opts.ReloadTLS
	if reload == nil {
		c.sayUnless(noreply, "ERROR TLS certificates cannot be reloaded: TLS is not enabled")
	} else if err := reload(); err != nil {
		c.srv.log.Error("kept the old TLS certificates", zap.Error(err))
		c.sayUnless(noreply, "SERVER_ERROR "+strings.Join(strings.Fields(err.Error()), " "))
	} else {
		c.sayUnless(noreply, "OK")
	}
}

func (c *conn) parseMemoryLimit(a *arguments) {
	megabytes, ok := parseUint(a.at[0])
	switch {
	case !ok || a.n > 2:
		c.say(errUnknown)
	case megabytes == c.srv.cache.Stats().Limit>>20:
		c.sayUnless(a.noreply(), "OK")
	default:
		c.sayUnless(a.noreply(), "MEMLIMIT_ADJUST_FAILED the size is fixed at start; restart with another -m")
	}
}

func (c *conn) parseCrawler(a *arguments) {
	switch {
	case string(a.at[0]) != "metadump":
		c.ignore(a, "enable", "disable", "sleep", "tocrawl", "crawl")
	case a.n != 2:
		c.say(errUnknown)
	case c.srv.opts.DisableDump:
		c.say("ERROR metadump not allowed")
	default:
		c.metadump(string(a.at[1]))
	}
}

func (c *conn) parseStats(a *arguments) {
	group := string(a.at[0])
	switch {
	case group == "reset":
		c.resetStats()
		c.say("RESET")
	case (group == "cachedump" || group == "hotkeys" || group == "detail") && c.srv.opts.DisableDump:
		c.say("CLIENT_ERROR stats " + group + " not allowed")
	case group == "sizes_disable": // these two replies have no END
		c.say("STAT sizes_status disabled")
	case group == "sizes_enable":
		c.say("STAT sizes_status error")
		c.say("STAT sizes_error not_supported")
	case group == "cachedump":
		c.cachedump(a)
	case group == "detail" && string(a.at[1]) == "off":
		c.say("OK")
	case group == "detail" && string(a.at[1]) == "dump":
		c.say("END")
	case group == "detail":
		c.say("CLIENT_ERROR stats detail is not supported; use stats hotkeys")
	case c.report(group, func(name, value string) { c.say("STAT " + name + " " + value) }):
		c.say("END")
	default:
		c.say(errUnknown)
	}
}

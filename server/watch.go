package server

import (
	"strings"

	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
	"github.com/hetmcached/hetmcached/server/internal/watch"
)

// watch turns the connection into a stream of events, until either side ends it.
func (c console) watch(args []byte) {
	if c.opts.DisableWatch {
		c.Say("CLIENT_ERROR watch commands not allowed")
		return
	}
	topics, named := watch.Topics(0), false
	for word, rest := token.Cut(args); len(word) > 0; word, rest = token.Cut(rest) {
		topic, known := watch.Topic(string(word))
		if !known {
			c.Say(protocol.Unknown)
			return
		}
		topics, named = topics|topic, true
	}
	if !named {
		topics = watch.Fetchers
	}
	watcher := c.observer.Watchers.Join(topics)
	if watcher == nil {
		c.Say("WATCHER_TOO_MANY log watcher limit reached")
		return
	}
	defer watcher.Leave()
	c.Say("OK")
	c.Deliver()
	c.Endless()
	for more := true; more; {
		if c.Buf, more = watcher.Next(c.Context, c.Buf); more {
			c.Deliver()
		}
	}
}

// followEvictions has the cache describe what it evicts only while someone watches for that.
func (s *Server) followEvictions() func(watch.Topics) {
	following := false
	return func(wanted watch.Topics) {
		if want := wanted&watch.Evictions != 0; want && !following {
			s.cache.OnEvict(s.observer.Watchers.Eviction)
		} else if !want && following {
			s.cache.OnEvict(nil)
		}
		following = wanted&watch.Evictions != 0
	}
}

// switchDetail carries out "stats detail on" and "off", and reports whether word is either.
func (s *Server) switchDetail(word string) bool {
	known := word == "on" || word == "off"
	if known {
		s.observer.Prefixes.Turn(word == "on")
	}
	return known
}

func (c console) detail(word string) {
	switch {
	case c.switchDetail(word):
		c.Say("OK")
	case word == "dump":
		for line := range c.observer.Prefixes.Lines {
			c.Say(line)
		}
		c.Say("END")
	default:
		c.Say("CLIENT_ERROR usage: stats detail on|off|dump")
	}
}

// reportDetail is detail for the binary protocol, where the dump is one statistic.
func (s *Server) reportDetail(word string, emit emitter) (known bool) {
	if word != "dump" {
		return s.switchDetail(word)
	}
	var dump strings.Builder
	for line := range s.observer.Prefixes.Lines {
		dump.WriteString(line + "\r\n")
	}
	emit("detailed", dump.String()+"END\r\n")
	return true
}

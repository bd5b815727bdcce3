package protocol

import (
	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/prefixes"
	"github.com/hetmcached/hetmcached/server/internal/watch"
)

// Observer shows finally committed requests to watch and to "stats detail".
type Observer struct {
	Watchers *watch.Hub
	Prefixes *prefixes.Table
}

// Active reports whether anyone is looking. Until someone is, nothing else need be called.
func (o Observer) Active() bool {
	return o.Watchers.Wanted()&(watch.Fetchers|watch.Mutations|watch.Deletions) != 0 || o.Prefixes.On()
}

// Observe takes what Count takes.
func (o Observer) Observe(client uint64, form Form, ops []cache.Op) {
	if form == Silent || form == Debug {
		return
	}
	for i := range ops {
		op := &ops[i]
		o.Watchers.Operation(client, op, form == Meta)
		if event, counts := prefixEvent(form, op); counts && o.Prefixes.On() {
			o.Prefixes.Record(op.Key, event)
		}
	}
}

// prefixEvent leaves out what memcached does: meta commands, counters and the text protocol's touch.
func prefixEvent(form Form, op *cache.Op) (_ prefixes.Event, counts bool) {
	switch {
	case form == Meta, op.Kind == cache.Incr, op.Kind == cache.Decr, op.Kind == cache.Get && form == Classic:
		return 0, false
	case op.Kind == cache.Delete:
		return prefixes.Delete, true
	case op.Kind != cache.Get:
		return prefixes.Set, true
	case op.Result.Status == cache.OK:
		return prefixes.Hit, true
	}
	return prefixes.Miss, true
}

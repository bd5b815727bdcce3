// Package watch is the live log behind memcached's watch command. Whoever has an
// event never waits for a watcher: one that has fallen behind loses lines.
package watch

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// MaxWatchers is memcached's limit too.
	MaxWatchers = 20
	// BufferSize is how many bytes of lines can wait for one watcher.
	BufferSize = 256 << 10
	// maxLine is more than any line takes, with its key escaped.
	maxLine = 1 << 10
)

// Topics is a set of kinds of event.
type Topics uint32

// The topics.
const (
	Fetchers Topics = 1 << iota
	Mutations
	Deletions
	Evictions
	Connections
)

// topics includes those of memcached under which nothing ever happens here.
var topics = map[string]Topics{
	"fetchers": Fetchers, "mutations": Mutations, "deletions": Deletions, "evictions": Evictions, "connevents": Connections,
	"rawcmds": 0, "sysevents": 0, "proxyreqs": 0, "proxyevents": 0, "proxyuser": 0,
}

// Topic returns the topic that a word of the command names.
func Topic(name string) (t Topics, ok bool) {
	t, ok = topics[name]
	return t, ok
}

// Stats counts lines.
type Stats struct {
	Watchers      int
	Events        uint64 // that someone was watching for
	Sent, Skipped uint64 // once for each watcher
}

// Hub passes events to watchers. Its methods are safe for concurrent use.
type Hub struct {
	// OnChange, if set before the first Join, is told each new value of Wanted,
	// one call at a time.
	OnChange func(Topics)

	wanted  atomic.Uint32
	joining sync.Mutex // orders the calls of OnChange, which may wait for someone who has an event

	mu       sync.Mutex
	watchers []*Watcher
	stats    Stats
	line     []byte
}

// Watcher is one client's place in the hub.
type Watcher struct {
	hub    *Hub
	topics Topics
	wake   chan struct{}

	// hub.mu guards these.
	lines   []byte
	skipped uint64
}

// Wanted is what anyone watches. It costs one load, so ask before describing an event.
func (h *Hub) Wanted() Topics { return Topics(h.wanted.Load()) }

// Stats returns the counters.
func (h *Hub) Stats() Stats {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.stats
}

// Join returns nil if there are MaxWatchers already.
func (h *Hub) Join(t Topics) (w *Watcher) {
	h.change(func() {
		if len(h.watchers) < MaxWatchers {
			w = &Watcher{hub: h, topics: t, wake: make(chan struct{}, 1)}
			h.watchers = append(h.watchers, w)
		}
	})
	return w
}

// Leave gives up the watcher's place.
func (w *Watcher) Leave() {
	h := w.hub
	h.change(func() { h.watchers = slices.DeleteFunc(h.watchers, func(other *Watcher) bool { return other == w }) })
}

func (h *Hub) change(edit func()) {
	h.joining.Lock()
	defer h.joining.Unlock()
	h.mu.Lock()
	edit()
	var wanted Topics
	for _, w := range h.watchers {
		wanted |= w.topics
	}
	h.stats.Watchers = len(h.watchers)
	h.wanted.Store(uint32(wanted))
	h.mu.Unlock()
	if h.OnChange != nil {
		h.OnChange(wanted)
	}
}

// Next waits for lines and returns them, taking spare as the buffer for those
// that follow. It reports false once ctx has ended.
func (w *Watcher) Next(ctx context.Context, spare []byte) (lines []byte, ok bool) {
	for len(lines) == 0 {
		select {
		case <-w.wake:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return spare[:0], false
		}
		w.hub.mu.Lock()
		if w.skipped > 0 {
			w.lines = append(strconv.AppendUint(append(w.lines, "skipped="...), w.skipped, 10), '\n')
		}
		if len(w.lines) > 0 {
			lines, w.lines, w.skipped = w.lines, spare[:0], 0
		}
		w.hub.mu.Unlock()
	}
	return lines, true
}

// publish has describe append what follows a line's time and number, unless no watcher has room.
func (h *Hub) publish(topic Topics, describe func([]byte) []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stats.Events++
	h.line = h.line[:0]
	for _, w := range h.watchers {
		if w.topics&topic == 0 {
			continue
		}
		if len(w.lines)+maxLine > BufferSize {
			w.skipped++
			h.stats.Skipped++
			continue
		}
		if len(h.line) == 0 {
			h.line = append(describe(stamp(h.line, time.Now(), h.stats.Events)), '\n')
		}
		w.lines = append(w.lines, h.line...)
		h.stats.Sent++
		select {
		case w.wake <- struct{}{}:
		default:
		}
	}
}

func stamp(b []byte, now time.Time, id uint64) []byte {
	b = strconv.AppendInt(append(b, "ts="...), now.Unix(), 10)
	point := len(b)
	b = strconv.AppendInt(b, 1e6+int64(now.Nanosecond())/1e3, 10) // whose leading 1 keeps the zeros
	b[point] = '.'
	return strconv.AppendUint(append(b, " gid="...), id, 10)
}

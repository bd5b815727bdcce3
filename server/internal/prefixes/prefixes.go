// Package prefixes counts commands by the part of their key before a delimiter,
// for "stats detail".
package prefixes

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hetmcached/hetmcached/server/internal/token"
)

const (
	// budget bounds the table's memory. An entry costs its prefix and entryCost.
	budget, entryCost = 1 << 20, 96
	// overflow names the line of the prefixes that came after the budget was spent.
	overflow = "(other)"
)

// Event is something that is counted.
type Event uint8

// The events.
const (
	Miss Event = iota
	Hit
	Set
	Delete
	events
)

type counts [events]uint64

// Table is safe for concurrent use.
type Table struct {
	delimiter byte
	on        atomic.Bool

	mu      sync.Mutex
	entries map[string]*counts
	spent   int
	rest    counts
}

// New returns a table that is off.
func New(delimiter byte) *Table { return &Table{delimiter: delimiter, entries: map[string]*counts{}} }

// Delimiter is the byte that ends a prefix.
func (t *Table) Delimiter() byte { return t.delimiter }

// On reports whether callers should Record.
func (t *Table) On() bool { return t.on.Load() }

// Turn switches counting on or off, and keeps the counts.
func (t *Table) Turn(on bool) { t.on.Store(on) }

// Record counts an event, unless the key has no delimiter.
func (t *Table) Record(key []byte, e Event) {
	end := bytes.IndexByte(key, t.delimiter)
	if end < 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.entries[string(key[:end])]
	switch {
	case c != nil:
	case t.spent+end+entryCost > budget:
		c = &t.rest
	default:
		c = new(counts)
		t.entries[string(key[:end])], t.spent = c, t.spent+end+entryCost
	}
	c[e]++
}

// Reset forgets every prefix.
func (t *Table) Reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries, t.spent, t.rest = map[string]*counts{}, 0, counts{}
}

// Lines yields memcached's line for each prefix, in order and without its ending.
// It holds no lock while it formats or yields.
func (t *Table) Lines(yield func(string) bool) {
	t.mu.Lock()
	names := slices.Collect(maps.Keys(t.entries))
	t.mu.Unlock()
	slices.Sort(names)
	for _, name := range names {
		if c := t.read(name); c != (counts{}) && !yield(line(name, c)) {
			return
		}
	}
	t.mu.Lock()
	rest := t.rest
	t.mu.Unlock()
	if rest != (counts{}) {
		yield(line(overflow, rest))
	}
}

func (t *Table) read(name string) (c counts) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if entry := t.entries[name]; entry != nil {
		c = *entry
	}
	return c
}

func line(name string, c counts) string {
	prefix := []byte(name)
	if bytes.ContainsAny(prefix, " \r\n") { // as a binary client's key may
		prefix = token.AppendEscaped(nil, prefix)
	}
	return fmt.Sprintf("PREFIX %s get %d hit %d set %d del %d", prefix, c[Miss]+c[Hit], c[Hit], c[Set], c[Delete])
}

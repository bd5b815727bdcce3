package wire

import (
	"context"
	"fmt"
	"hash/crc32"
	"time"
)

// Op is a protocol command.
type Op uint8

// The commands that a Pipeline can send.
const (
	Get Op = iota
	Set
	Add
	Replace
	Delete
)

var verbs = [...]string{Get: "get", Set: "set", Add: "add", Replace: "replace", Delete: "delete"}

func (op Op) String() string { return verbs[op] }

// DefaultTimeout applies when [Options.Timeout] is zero.
const DefaultTimeout = 10 * time.Second

// Options says where a Pipeline connects and what it accepts.
type Options struct {
	// Servers are HOST:PORT addresses or paths of Unix sockets. Keys are
	// spread over them as gomemcache spreads them.
	Servers []string
	// Timeout is how long a server may stay silent.
	Timeout time.Duration
	Access
	// Transactions sends each exchange as one transaction. It needs Meta.
	Transactions bool
	// AllowEmpty accepts empty values, which cannot be checked.
	AllowEmpty bool
}

// Result is the outcome of one request.
type Result struct {
	Op   Op
	Keys int
	// Hits counts the keys that a get found with a correct value. For
	// another request it is 1 if that took effect.
	Hits int
	// Err is a refusal or a wrong value. The connection is still usable.
	Err error
	// Done is when the last byte of the reply was read.
	Done time.Time
}

// Pipeline has one connection to each server. It is not safe for concurrent use.
type Pipeline struct {
	links    []*link
	results  []Result
	access   Access
	answered bool // an exchange has succeeded
}

// Dial connects to every server. Cancelling ctx breaks the connections.
func Dial(ctx context.Context, o Options) (*Pipeline, error) {
	p := &Pipeline{access: o.Access}
	for _, addr := range o.Servers {
		l, err := dialLink(ctx, addr, o)
		if err != nil {
			p.Close()
			return nil, err
		}
		p.links = append(p.links, l)
	}
	return p, nil
}

// Close ends the connections.
func (p *Pipeline) Close() {
	for _, l := range p.links {
		l.close()
	}
	p.links = nil
}

// Len returns the number of queued requests.
func (p *Pipeline) Len() int { return len(p.results) }

// Get queues a get of one key.
func (p *Pipeline) Get(key []byte) { p.Queue(Get, key, 0, 0) }

// Queue queues any request. Size and ttl apply to those that store.
func (p *Pipeline) Queue(op Op, key []byte, size, ttl int) {
	b := p.batchFor(key)
	b.start(op, len(p.results), size, ttl)
	b.addKey(key)
	p.results = append(p.results, Result{})
	result := &p.results[len(p.results)-1]
	result.Op, result.Keys = op, 1
}

// AlsoGet adds a key to the get that was queued last.
func (p *Pipeline) AlsoGet(key []byte) {
	request := len(p.results) - 1
	b := p.batchFor(key)
	if n := len(b.commands); n == 0 || b.commands[n-1].request != request {
		b.start(Get, request, 0, 0)
	}
	b.addKey(key)
	p.results[request].Keys++
}

func (p *Pipeline) batchFor(key []byte) *batch {
	if len(p.links) == 1 {
		return &p.links[0].batch
	}
	return &p.links[crc32.ChecksumIEEE(key)%uint32(len(p.links))].batch
}

// Exchange sends the queued requests and returns their results in order. The
// slice is valid until the next request is queued. After an error the
// Pipeline can only be closed.
func (p *Pipeline) Exchange() ([]Result, error) {
	now := time.Now()
	for _, l := range p.links {
		if err := l.send(now); err != nil {
			return nil, p.blame(l, err)
		}
	}
	for _, l := range p.links {
		if err := l.receive(p.results); err != nil {
			return nil, p.blame(l, err)
		}
	}
	p.answered = true
	results := p.results
	p.results = p.results[:0]
	return results, nil
}

func (p *Pipeline) blame(l *link, err error) error {
	if !p.answered {
		err = p.access.Explain(err)
	}
	return fmt.Errorf("%s: %w", l.addr, err)
}

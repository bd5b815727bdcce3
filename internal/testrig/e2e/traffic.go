package e2e

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"
)

// Traffic is pipelined sets, gets and deletes, with values of mixed sizes and
// lifetimes. Each client owns its keys, so it knows the one value that each may
// have; a miss is always allowed, since the item may have been evicted.
type Traffic struct {
	Addr     string
	Clients  int
	Keys     int // per client
	MaxValue int
}

// Tally counts what Traffic saw.
type Tally struct{ Requests, Hits int }

const (
	pipelineDepth = 128
	// Clients reconnect now and then, so that a leak per connection shows.
	pipelinesPerConn = 50
)

// Run goes on until ctx ends or a reply is wrong.
func (tr Traffic) Run(ctx context.Context) (Tally, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	clients, errs := make([]client, tr.Clients), make([]error, tr.Clients)
	var wg sync.WaitGroup
	for id := range clients {
		c := &clients[id]
		*c = client{Traffic: tr, id: id, random: rand.New(rand.NewPCG(1, uint64(id))), held: make([]stored, tr.Keys)}
		wg.Go(func() {
			defer cancel()
			for ctx.Err() == nil && errs[id] == nil {
				errs[id] = c.session(ctx)
			}
		})
	}
	wg.Wait()
	var total Tally
	for _, c := range clients {
		total.Requests += c.tally.Requests
		total.Hits += c.tally.Hits
	}
	return total, errors.Join(errs...)
}

// stored is a key's last write. Version 0 means that the key is absent.
type stored struct {
	version uint32
	size    int
	ttl     time.Duration
	acked   time.Time
}

type request struct {
	verb string
	key  int
	item stored
}

type client struct {
	Traffic
	id        int
	random    *rand.Rand
	held      []stored
	version   uint32
	tally     Tally
	got, want []byte
}

func (c *client) session(ctx context.Context) error {
	conn, err := net.DialTimeout("tcp", c.Addr, Patience)
	if err != nil {
		return err
	}
	defer conn.Close()
	r := bufio.NewReader(conn)
	var requests []request
	var out []byte
	for range pipelinesPerConn {
		if ctx.Err() != nil {
			break
		}
		requests, out = requests[:0], out[:0]
		for range pipelineDepth {
			q := c.next()
			requests, out = append(requests, q), c.encode(out, q)
		}
		sent := time.Now()
		_ = conn.SetDeadline(sent.Add(Patience))
		// Replies are read meanwhile, or large ones could fill both directions.
		written := make(chan error, 1)
		go func() { _, err := conn.Write(out); written <- err }()
		for _, q := range requests {
			if err := c.check(r, q, sent); err != nil {
				return fmt.Errorf("%s %s: %w", q.verb, c.name(q.key), err)
			}
		}
		if err := <-written; err != nil {
			return err
		}
		c.tally.Requests += len(requests)
	}
	return nil
}

func (c *client) next() request {
	// Squaring skews the choice, so that some keys are hot.
	u := c.random.Float64()
	q := request{verb: "get", key: int(u * u * float64(c.Keys))}
	switch roll := c.random.IntN(100); {
	case roll < 3:
		q.verb = "delete"
	case roll < 35:
		c.version++
		q.verb, q.item = "set", stored{version: c.version, size: c.random.IntN(min(200, c.MaxValue) + 1)}
		if roll := c.random.IntN(1000); roll == 0 {
			q.item.size = c.random.IntN(c.MaxValue + 1)
		} else if roll < 100 {
			q.item.size = c.random.IntN(min(8000, c.MaxValue) + 1)
		}
		if c.random.IntN(4) == 0 {
			q.item.ttl = time.Duration(1+c.random.IntN(3)) * time.Second
		}
	}
	return q
}

func (c *client) name(key int) string { return strconv.Itoa(c.id) + ":" + strconv.Itoa(key) }

func (c *client) encode(out []byte, q request) []byte {
	out = append(out, q.verb+" "+c.name(q.key)...)
	if q.verb == "set" {
		out = fmt.Appendf(out, " %d %d %d\r\n", q.item.version, q.item.ttl/time.Second, q.item.size)
		out = c.appendValue(out, q.item)
	}
	return append(out, "\r\n"...)
}

func (c *client) appendValue(out []byte, item stored) []byte {
	stamp, end := fmt.Sprintf("<%d.%d>", c.id, item.version), len(out)+item.size
	for len(out) < end {
		out = append(out, stamp...)
	}
	return out[:end]
}

func (c *client) check(r *bufio.Reader, q request, sent time.Time) error {
	line, err := r.ReadString('\n')
	if err != nil {
		return err
	}
	held := &c.held[q.key]
	switch {
	case q.verb == "set" && line == "STORED\r\n":
		*held = q.item
		held.acked = time.Now()
		return nil
	case q.verb == "get" && line == "END\r\n", q.verb == "delete" && line == "NOT_FOUND\r\n",
		q.verb == "delete" && line == "DELETED\r\n" && held.version != 0:
		*held = stored{}
		return nil
	case q.verb != "get" || held.version == 0 || line != fmt.Sprintf("VALUE %s %d %d\r\n", c.name(q.key), held.version, held.size):
		return fmt.Errorf("got %.80q while holding version %d of %d bytes", line, held.version, held.size)
	case held.ttl > 0 && sent.Sub(held.acked) > held.ttl+time.Second:
		return fmt.Errorf("an item with %v to live was served after %v", held.ttl, sent.Sub(held.acked))
	}
	c.want = append(c.appendValue(c.want[:0], *held), "\r\nEND\r\n"...)
	c.got = slices.Grow(c.got[:0], len(c.want))[:len(c.want)]
	if _, err := io.ReadFull(r, c.got); err != nil {
		return err
	}
	if !bytes.Equal(c.got, c.want) {
		return fmt.Errorf("version %d has the wrong bytes: %.80q", held.version, c.got)
	}
	c.tally.Hits++
	return nil
}

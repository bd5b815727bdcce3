package watch

import (
	"net"
	"strconv"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/sizeclass"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// The lines have memcached's fields, in its order. A connection's number stands
// in for its descriptor, cfd.

func text(b []byte, name, value string) []byte { return append(append(b, name...), value...) }

func number[N int | int64 | uint64](b []byte, name string, n N) []byte {
	return strconv.AppendInt(append(b, name...), int64(n), 10)
}

func about(b []byte, event string, key []byte) []byte {
	return token.AppendEscaped(append(text(b, " type=", event), " key="...), key)
}

// Operation reports a client's finally committed operation, to whoever watches its kind.
func (h *Hub) Operation(client uint64, op *cache.Op, meta bool) {
	switch wanted := h.Wanted(); op.Kind {
	case cache.Get:
		if wanted&Fetchers != 0 {
			h.publish(Fetchers, func(b []byte) []byte { return fetch(b, client, op) })
		}
	case cache.Delete:
		if wanted&Deletions != 0 && op.Result.Status == cache.OK && op.Modifiers&cache.Invalidate == 0 {
			h.publish(Deletions, func(b []byte) []byte { return deletion(b, op, meta) })
		}
	default:
		if wanted&Mutations != 0 {
			h.publish(Mutations, func(b []byte) []byte { return mutation(b, client, op) })
		}
	}
}

func fetch(b []byte, client uint64, op *cache.Op) []byte {
	r, status, class, size := &op.Result, "not_found", 0, 0
	if r.Status == cache.OK && r.Marks&cache.Created == 0 {
		status, class, size = "found", sizeclass.Of(len(op.Key), int(r.Size), r.Flags), int(r.Size)
	} else if r.Marks&cache.Expired != 0 {
		status = "expired"
	}
	b = number(text(about(b, "item_get", op.Key), " status=", status), " clsid=", class)
	return number(number(b, " cfd=", client), " size=", size)
}

var commands = [...]string{
	cache.Set: "set", cache.Add: "add", cache.Replace: "replace", cache.Append: "append", cache.Prepend: "prepend",
	cache.Incr: "incr", cache.Decr: "decr",
}

func outcome(s cache.Status) string {
	switch s {
	case cache.OK:
		return "stored"
	case cache.Exists:
		return "exists"
	case cache.NotFound:
		return "not_found"
	case cache.TooLarge:
		return "too_large"
	case cache.NoMemory:
		return "no_memory"
	}
	return "not_stored"
}

// mutation describes the item that was stored, or else the one that was offered.
func mutation(b []byte, client uint64, op *cache.Op) []byte {
	command, size, flags, ttl := commands[op.Kind], len(op.Value)+op.Pages.Len(), op.Flags, int64(op.TTL)
	if op.Kind == cache.Set && op.Modifiers&cache.CompareCAS != 0 {
		command = "cas"
	}
	if r := &op.Result; r.Status == cache.OK {
		size, flags, ttl = int(r.Size), r.Flags, int64(r.TTL)
	}
	b = text(text(about(b, "item_store", op.Key), " status=", outcome(op.Result.Status)), " cmd=", command)
	b = number(number(b, " ttl=", max(ttl, 0)), " clsid=", sizeclass.Of(len(op.Key), size, flags))
	return number(number(b, " cfd=", client), " size=", size)
}

func deletion(b []byte, op *cache.Op, meta bool) []byte {
	command, size := "delete", int(op.Result.Size)
	if meta {
		command = "md"
	}
	b = text(about(b, "deleted", op.Key), " cmd=", command)
	return number(number(b, " clsid=", sizeclass.Of(len(op.Key), size, op.Result.Flags)), " size=", size)
}

// Eviction reports a live item that was dropped to make room.
func (h *Hub) Eviction(item cache.Item) {
	h.publish(Evictions, func(b []byte) []byte {
		ttl := int64(-1)
		if !item.Expires.IsZero() {
			ttl = max(item.Expires.Unix()-time.Now().Unix(), 0)
		}
		b = number(text(about(b, "eviction", item.Key), " fetch=", token.YesNo(item.Marks&cache.Fetched != 0)), " ttl=", ttl)
		b = number(number(b, " la=", int64(item.Idle/time.Second)), " clsid=", sizeclass.OfItem(&item))
		return number(b, " size=", item.Size)
	})
}

// Ending is why a connection closed.
type Ending string

// The endings.
const (
	Normal Ending = "normal"
	Idle   Ending = "idle_timeout"
	Failed Ending = "error"
)

// Opened reports a new connection.
func (h *Hub) Opened(client uint64, peer net.Addr) {
	if h.Wanted()&Connections != 0 {
		h.publish(Connections, func(b []byte) []byte { return number(connection(b, "conn_new", peer), " cfd=", client) })
	}
}

// Closed reports the end of a connection.
func (h *Hub) Closed(client uint64, peer net.Addr, why Ending) {
	if h.Wanted()&Connections != 0 {
		h.publish(Connections, func(b []byte) []byte {
			return number(text(connection(b, "conn_close", peer), " reason=", string(why)), " cfd=", client)
		})
	}
}

func connection(b []byte, event string, peer net.Addr) []byte {
	ip, port, transport := "unix", 0, "local"
	if tcp, ok := peer.(*net.TCPAddr); ok {
		ip, port, transport = tcp.IP.String(), tcp.Port, "tcp"
	}
	return text(number(text(text(b, " type=", event), " rip=", ip), " rport=", port), " transport=", transport)
}

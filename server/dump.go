package server

import (
	"bytes"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

const (
	// onlyClass is the slab class that every item is reported to be in.
	onlyClass = 1
	maxClass  = 63
	// maxCachedump is where memcached ends a cachedump, in bytes.
	maxCachedump = 2 << 20
)

// metadump streams a line for each item, if classes names the only class.
func (c console) metadump(classes string) {
	wanted := classes == "all" || classes == "hash"
	if !wanted {
		for name := range strings.SplitSeq(classes, ",") {
			class, ok := token.Uint([]byte(name))
			if !ok || class < 1 || class > maxClass {
				c.Say("BADCLASS invalid class id")
				return
			}
			wanted = wanted || class == onlyClass
		}
	}
	if wanted {
		c.walk(func(b []byte, item *cache.Item) ([]byte, bool) {
			b = token.AppendEscaped(append(b, "key="...), item.Key)
			if item.Expires.IsZero() {
				b = append(b, " exp=-1"...)
			} else {
				b = token.AppendUint(append(b, " exp="...), uint64(item.Expires.Unix()))
			}
			if c.opts.DisableCAS {
				item.CAS = 0
			}
			b = token.AppendUint(append(b, " la="...), uint64(time.Now().Add(-item.Idle).Unix()))
			b = token.AppendUint(append(b, " cas="...), item.CAS)
			b = append(append(b, " fetch="...), token.YesNo(item.Marks&cache.Fetched != 0)...)
			b = token.AppendUint(append(b, " cls=1 size="...), uint64(item.Footprint))
			return append(b, '\n'), true
		})
	}
	c.Say("END")
}

func (c console) cachedump(a *token.Arguments) {
	class, classOK := token.Uint(a.At[1])
	limit, limitOK := token.Uint(a.At[2])
	switch {
	case a.N < 3:
		c.Say("CLIENT_ERROR bad command line")
		return
	case !classOK || !limitOK:
		c.Say(protocol.BadFormat)
		return
	case class > maxClass:
		c.Say("CLIENT_ERROR Illegal slab id")
		return
	case class == onlyClass:
		listed, size := uint64(0), 0
		c.walk(func(b []byte, item *cache.Item) ([]byte, bool) {
			if bytes.ContainsAny(item.Key, " \r\n") {
				return b, true // this format has no way to escape a key
			}
			start, expires := len(b), int64(0)
			if !item.Expires.IsZero() {
				expires = item.Expires.Unix()
			}
			b = append(append(b, "ITEM "...), item.Key...)
			b = token.AppendUint(append(b, " ["...), uint64(item.Size))
			b = append(token.AppendUint(append(b, " b; "...), uint64(expires)), " s]\r\n"...)
			listed, size = listed+1, size+len(b)-start
			return b, listed != limit && size < maxCachedump
		})
	}
	c.Say("END")
}

// walk sends what describe appends for each item, for as long as it asks for more.
func (c console) walk(describe func(b []byte, item *cache.Item) (_ []byte, more bool)) {
	var item cache.Item
	for item = range c.cache.Items(false) {
		var more bool
		if c.Buf, more = describe(c.Buf, &item); !more || !c.Pace() {
			return
		}
	}
}

package server

import (
	"bytes"
	"runtime"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/cache"
)

const (
	// onlyClass is the slab class that every item is reported to be in.
	onlyClass = 1
	maxClass  = 63
	// maxCachedump is where memcached ends a cachedump, in bytes.
	maxCachedump = 2 << 20
)

// metadump streams a line for each item, if classes names the only class.
func (c *conn) metadump(classes string) {
	wanted := classes == "all" || classes == "hash"
	if !wanted {
		for name := range strings.SplitSeq(classes, ",") {
			class, ok := parseUint([]byte(name))
			if !ok || class < 1 || class > maxClass {
				c.say("BADCLASS invalid class id")
				return
			}
			wanted = wanted || class == onlyClass
		}
	}
	if wanted {
		c.walk(func(b []byte, item *cache.Item) ([]byte, bool) {
			b = appendEscaped(append(b, "key="...), item.Key)
			if item.Expires.IsZero() {
				b = append(b, " exp=-1"...)
			} else {
				b = appendUint(append(b, " exp="...), uint64(item.Expires.Unix()))
			}
			if c.srv.opts.DisableCAS {
				item.CAS = 0
			}
			b = appendUint(append(b, " la="...), uint64(time.Now().Add(-item.Idle).Unix()))
			b = appendUint(append(b, " cas="...), item.CAS)
			b = append(append(b, " fetch="...), yesNo(item.Marks&cache.Fetched != 0)...)
			b = appendUint(append(b, " cls=1 size="...), uint64(item.Footprint))
			return append(b, '\n'), true
		})
	}
	c.say("END")
}

func (c *conn) cachedump(a *arguments) {
	class, classOK := parseUint(a.at[1])
	limit, limitOK := parseUint(a.at[2])
	switch {
	case a.n < 3:
		c.say("CLIENT_ERROR bad command line")
		return
	case !classOK || !limitOK:
		c.say(errFormat)
		return
	case class > maxClass:
		c.say("CLIENT_ERROR Illegal slab id")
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
			b = appendUint(append(b, " ["...), uint64(item.Size))
			b = append(appendUint(append(b, " b; "...), uint64(expires)), " s]\r\n"...)
			listed, size = listed+1, size+len(b)-start
			return b, listed != limit && size < maxCachedump
		})
	}
	c.say("END")
}

// walk sends what describe appends for each item, for as long as it asks for more.
func (c *conn) walk(describe func(b []byte, item *cache.Item) (_ []byte, more bool)) {
	c.leaveSlot()
	var item cache.Item
	for item = range c.srv.cache.Items(false) {
		var more bool
		c.w.out.buf, more = describe(c.w.out.buf, &item)
		if c.w.out.urgent() {
			c.flush()
			runtime.Gosched()
		}
		if !more || c.broken || c.srv.phase.Load() == cutOff {
			return
		}
	}
}

// appendEscaped percent-encodes all but the characters that URIs leave unreserved.
func appendEscaped(b, key []byte) []byte {
	const hex = "0123456789ABCDEF"
	for _, k := range key {
		if 'a' <= k|0x20 && k|0x20 <= 'z' || '0' <= k && k <= '9' || k == '-' || k == '.' || k == '_' || k == '~' {
			b = append(b, k)
		} else {
			b = append(b, '%', hex[k>>4], hex[k&15])
		}
	}
	return b
}

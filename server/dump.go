package server

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/sizeclass"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

const (
	// maxCachedump is where memcached ends a cachedump, in bytes.
	maxCachedump = 2 << 20
	// cachedumpReach is how many items a cachedump looks through. It says nothing
	// while it finds none of its class, and its client would give up.
	cachedumpReach = 4 << 20

	badClass = "BADCLASS invalid class id"
)

// classes has a bit for each size class.
type classes uint64

func parseClasses(list string) (set classes, ok bool) {
	if list == "all" || list == "hash" {
		return ^set, true
	}
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		class, ok := token.Uint([]byte(name))
		if !ok || class < 1 || class > sizeclass.MaxID {
			return 0, false
		}
		set |= 1 << class
	}
	return set, set != 0
}

// dump streams what describe appends for each item of some classes, and then last.
func (c console) dump(a *token.Arguments, refusal string, describe func([]byte, *cache.Item) []byte, last string) {
	wanted, ok := parseClasses(string(a.At[1]))
	switch {
	case a.N != 2:
		c.Say(protocol.Unknown)
	case c.opts.DisableDump:
		c.Say(refusal)
	case !ok:
		c.Say(badClass)
	default:
		c.walk(wanted, -1, func(b []byte, item *cache.Item) ([]byte, bool) { return describe(b, item), true })
		c.Say(last)
	}
}

func (c console) metadumpLine(b []byte, item *cache.Item) []byte {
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
	b = token.AppendUint(append(b, " cls="...), uint64(sizeclass.OfItem(item)))
	b = token.AppendUint(append(b, " size="...), uint64(item.Footprint))
	b = token.AppendUint(append(b, " flags="...), uint64(item.Flags))
	return append(b, '\n')
}

// mgdumpLine is a command that gets the item.
func mgdumpLine(b []byte, item *cache.Item) []byte {
	if b = append(b, "mg "...); slices.ContainsFunc(item.Key, func(k byte) bool { return k <= ' ' || k == 0x7f }) {
		return append(base64.StdEncoding.AppendEncode(b, item.Key), " b\r\n"...)
	}
	return append(append(b, item.Key...), "\r\n"...)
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
	case class > sizeclass.MaxID:
		c.Say("CLIENT_ERROR Illegal slab id")
		return
	}
	listed, size := uint64(0), 0
	c.walk(1<<class, cachedumpReach, func(b []byte, item *cache.Item) ([]byte, bool) {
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
	c.Say("END")
}

// walk sends what describe appends for each wanted item, for as long as it asks
// for more. It looks at reach items at most, or at all if that is negative.
func (c console) walk(wanted classes, reach int, describe func(b []byte, item *cache.Item) (_ []byte, more bool)) {
	const inUse = 1<<(sizeclass.Last+1) - 2
	if wanted&inUse == 0 {
		return
	}
	var item cache.Item
	for item = range c.cache.Items(false) {
		more := true
		if wanted&(1<<sizeclass.OfItem(&item)) != 0 {
			c.Buf, more = describe(c.Buf, &item)
		}
		if reach--; !more || reach == 0 || !c.Pace() {
			return
		}
	}
}

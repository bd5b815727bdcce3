package protocol

import "github.com/hetmcached/hetmcached/cache"

const lineEnd = "\r\n"

// Clients match on memcached's error texts, so these are kept to the letter.
const (
	Unknown    = "ERROR"
	BadFormat  = "CLIENT_ERROR bad command line format"
	BadChunk   = "CLIENT_ERROR bad data chunk"
	BadExptime = "CLIENT_ERROR invalid exptime argument"
	NotNumber  = "CLIENT_ERROR cannot increment or decrement non-numeric value"
	TooLarge   = "SERVER_ERROR object too large for cache"
	NoMemory   = "SERVER_ERROR out of memory storing object"
)

// ErrorText is the text and meta protocols' reply for a status that is an error.
func ErrorText(status cache.Status) string {
	switch status {
	case cache.NotNumber:
		return NotNumber
	case cache.NoMemory:
		return NoMemory
	case cache.Closed:
		return "SERVER_ERROR the cache is closed"
	default:
		return BadFormat
	}
}

// Output is replies: bytes of its own, and large values left in their place.
type Output struct {
	Buf  []byte
	Held []Held
}

// Held is a large value that stands before Buf[At]. Whoever empties the Output releases it.
type Held struct {
	At    int
	Pages cache.Pages
}

// Line adds a line of the text protocol.
func (o *Output) Line(s string) { o.Buf = append(append(o.Buf, s...), lineEnd...) }

// Value adds what a Get has read, and takes over its hold.
func (o *Output) Value(r *cache.Result) {
	if r.Pages.Len() == 0 {
		o.Buf = append(o.Buf, r.Value...)
		return
	}
	o.Held = append(o.Held, Held{len(o.Buf), r.Pages})
	r.Pages = cache.Pages{}
}

// ValueSize is how many bytes Value will add.
func ValueSize(r *cache.Result) int { return len(r.Value) + r.Pages.Len() }

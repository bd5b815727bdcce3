package protocol

import "github.com/hetmcached/hetmcached/cache"

// Form is the shape of a reply.
type Form uint8

// The forms.
const (
	Get     Form = iota // get and gat
	Gets                // gets and gats
	Classic             // the one-line replies of the text protocol
	Meta
	Debug // me
	Binary
	Silent       // an operation that the server added itself
	Line         // Request.Text, with no operation
	BinaryStatus // Request.Status and Text, with no operation
)

// Fault is why a store was refused, where statistics count that.
type Fault uint8

// The faults.
const (
	Oversized Fault = iota + 1
	Unterminated
)

// Request is what a reply needs beyond its operations.
type Request struct {
	Text   string
	Flags  []byte // meta: the flags as sent
	Ops    int32  // how many of the queue's operations are its own; only a retrieval has several
	Opaque uint32 // binary
	Status uint16 // binary
	Opcode uint8  // binary
	Form   Form
	Fault  Fault
	Quiet  bool // noreply, q, or a quiet opcode
	More   bool // further keys of this retrieval follow in a later queue
}

// Queue is requests and their operations, in order. They point into the input
// that they were parsed from.
type Queue struct {
	Batch    cache.Batch
	Requests []Request
	// Room is how many more operations and replies a parser may add, and Reads how
	// many of them may be gets, whose replies have no known size.
	Room, Reads int
}

// Takes reports whether a parser may go on to the session's next request.
func (q *Queue) Takes(s *Session) bool { return q.Room > 0 && q.Reads > 0 && !s.Halted() }

// Open adds a request, which is valid until the next is added. The caller adds its operations.
func (q *Queue) Open(form Form) *Request {
	q.Requests = append(q.Requests, Request{})
	r := &q.Requests[len(q.Requests)-1]
	r.Form = form
	return r
}

// Add adds a request of one operation. Both are valid until the next is added.
func (q *Queue) Add(kind cache.Kind, key []byte, form Form) (*cache.Op, *Request) {
	if q.Room--; kind == cache.Get {
		q.Reads--
	}
	r := q.Open(form)
	r.Ops = 1
	return q.Batch.Add(kind, key), r
}

// TakeBack undoes the last Add.
func (q *Queue) TakeBack() {
	q.Batch.Ops, q.Requests = q.Batch.Ops[:len(q.Batch.Ops)-1], q.Requests[:len(q.Requests)-1]
}

// Say adds a request whose reply is known already.
func (q *Queue) Say(line string) *Request {
	q.Room--
	r := q.Open(Line)
	r.Text = line
	return r
}

// Supersede removes the value that a refused store was to replace, which its
// client now believes to be stale.
func (q *Queue) Supersede(key []byte) { q.Add(cache.Delete, key, Silent) }

// TakeBlock gives the last operation its value: the data block of size bytes, line
// ending included, at the start of rest. It returns the bytes taken, which is none
// if the block is not all there and has become the session's Upload.
func (q *Queue) TakeBlock(s *Session, size int, rest []byte) int {
	if size > len(rest) {
		q.BeginUpload(s, size-len(lineEnd), lineEnd)
		return 0
	}
	if end := size - len(lineEnd); string(rest[end:size]) == lineEnd {
		q.Batch.Ops[len(q.Batch.Ops)-1].Value = rest[:end]
	} else {
		r := q.Requests[len(q.Requests)-1]
		q.TakeBack()
		q.refuseBlock(&r)
	}
	return size
}

func (q *Queue) refuseBlock(r *Request) {
	refusal := q.Say(BadChunk)
	refusal.Fault, refusal.Quiet = Unterminated, r.Quiet && r.Form == Classic
}

// Reset empties the queue.
func (q *Queue) Reset() {
	q.Batch.Reset()
	q.Requests = q.Requests[:0]
}

// WithoutCAS makes operations act as on a memcached that keeps no CAS values.
func WithoutCAS(ops []cache.Op) {
	for i := range ops {
		op := &ops[i]
		if op.Kind == cache.Append || op.Kind == cache.Prepend || op.Kind == cache.Delete && op.CAS == 0 {
			op.Modifiers &^= cache.CompareCAS // memcached lets these through
		}
		op.CAS = 0 // which no item has
		op.Modifiers &^= cache.SetCAS
		if op.Kind != cache.Delete {
			op.Modifiers &^= cache.Invalidate
		}
	}
}

// HideCAS is WithoutCAS for the results.
func HideCAS(ops []cache.Op) {
	for i := range ops {
		ops[i].Result.CAS = 0
	}
}

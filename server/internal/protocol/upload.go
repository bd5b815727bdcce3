package protocol

import (
	"sync"

	"github.com/hetmcached/hetmcached/cache"
)

// Upload is a store whose value is too large to wait for in a buffer. The
// session's next Size bytes go straight to their place in the cache.
type Upload struct {
	Op       [1]cache.Op // whose Pages are that place, once it is reserved
	Request  Request
	Size     int
	Received int

	trailer string // what must follow the value
	words   []byte // the key and the flags, which outlive their line
}

var uploads = sync.Pool{New: func() any { return new(Upload) }}

// BeginUpload moves the last request from the queue to the session.
func (q *Queue) BeginUpload(s *Session, size int, trailer string) {
	u := uploads.Get().(*Upload)
	*u = Upload{Request: q.Requests[len(q.Requests)-1], Size: size, trailer: trailer, words: u.words[:0]}
	op := &u.Op[0]
	*op = q.Batch.Ops[len(q.Batch.Ops)-1]
	q.TakeBack()
	u.words = append(append(u.words, op.Key...), u.Request.Flags...)
	op.Key, op.Value, u.Request.Flags = u.words[:len(op.Key)], nil, u.words[len(op.Key):]
	s.Upload = u
}

// FinishUpload queues a store whose value has been received, if in has its
// trailer, and returns the bytes taken. The caller must Free the Upload that it
// returns, once the queue has been answered.
func (q *Queue) FinishUpload(s *Session, in []byte) (used int, finished *Upload) {
	u := s.Upload
	if len(in) < len(u.trailer) {
		return 0, nil
	}
	s.Upload = nil
	if string(in[:len(u.trailer)]) != u.trailer {
		q.refuseBlock(&u.Request)
	} else {
		op, r := q.Add(u.Op[0].Kind, nil, u.Request.Form)
		*op, *r = u.Op[0], u.Request // the hold stays u's to release
	}
	return len(u.trailer), u
}

// AbandonUpload frees the session's Upload, and skips what it had left to receive.
func (s *Session) AbandonUpload() {
	u := s.Upload
	s.Upload, s.Skip = nil, u.Size-u.Received+len(u.trailer)
	u.Free()
}

// Free releases the value's place, which a stored item holds by itself.
func (u *Upload) Free() {
	u.Op[0].Pages.Release()
	uploads.Put(u)
}

package protocol

import "github.com/hetmcached/hetmcached/cache"

const (
	// MaxLogin bounds a line, and a login's body, from a client that has not logged in.
	MaxLogin = 1024
	// maxStrikes is how many requests such a client may make. It bounds the
	// replies that it can leave unread, and its guesses per connection.
	maxStrikes = 32
)

// Host does for a task what lies beyond bytes.
type Host interface {
	// Administer answers a text command that no parser knows.
	Administer(w *Reply, name, args []byte)
	// Flush is flush_all.
	Flush(w *Reply, delay cache.TTL) (allowed bool)
	// Report emits a group of statistics.
	Report(w *Reply, group string, emit func(name, value string)) (known, allowed bool)
	// Login checks and counts an attempt. One that is not well formed fails.
	Login(w *Reply, wellFormed bool, user, password []byte) bool
	// Transact runs ops as one transaction, which the first error of check undoes.
	Transact(w *Reply, ops []cache.Op, check func(index int) error) error
}

// Settings are the same for many sessions.
type Settings struct {
	Host           Host
	MaxValue       int
	MaxTxBytes     int
	DisableCAS     bool
	TextAuth, SASL bool
}

// Session is the state of one connection that every protocol has. While its Task
// runs, it belongs to that task.
type Session struct {
	*Settings
	Skip       int     // bytes of a refused body still to discard
	Upload     *Upload // takes the next bytes
	Task       *Task   // runs once the requests before it are answered
	Closing    bool    // no more input will be parsed
	Trusted    bool    // logged in, or no login is needed
	Challenged bool    // a SASL exchange has begun, and awaits its next step
	strikes    uint8   // requests made while not trusted
}

// NewSession returns the session of a new connection.
func NewSession(s *Settings) Session { return Session{Settings: s, Trusted: !s.TextAuth && !s.SASL} }

// Halted reports whether something must happen before more is parsed.
func (s *Session) Halted() bool { return s.Closing || s.Task != nil || s.Upload != nil }

// Buffers reports whether a value of this size is waited for in the input. A
// larger one is an Upload, or is refused.
func (s *Session) Buffers(size int) bool { return size <= min(s.MaxValue, cache.MaxInline) }

// Discard returns how many of the next n bytes are a refused body.
func (s *Session) Discard(n int) int {
	n = min(n, s.Skip)
	s.Skip -= n
	return n
}

// Login replaces the outcome of any earlier one.
func (s *Session) Login(w *Reply, wellFormed bool, user, password []byte) {
	s.Trusted = s.Host.Login(w, wellFormed, user, password)
}

// Strike counts a request against a client that has not logged in.
func (s *Session) Strike() {
	if s.Trusted {
		s.strikes = 0
	} else if s.strikes++; s.strikes >= maxStrikes {
		s.Closing = true
	}
}

package server

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"runtime"
	"time"

	"go.uber.org/zap"
)

// Protocol restricts what clients may speak. The values are those of -B.
type Protocol string

// The protocols.
const (
	Auto   Protocol = "auto"   // decided by each connection's first byte
	ASCII  Protocol = "ascii"  // the text and meta protocols
	Binary Protocol = "binary" // the binary protocol
)

// IO is how the server talks to the kernel. The values are those of --io.
type IO string

// The ways.
const (
	IOAuto     IO = "auto"     // io_uring where the kernel allows it, and otherwise portable
	IOUring    IO = "uring"    // io_uring, or New fails
	IOPortable IO = "portable" // epoll on Linux, and poll elsewhere
)

// Setting is one line of "stats settings".
type Setting struct {
	Name, Value string // as the line shows them
}

// Options configures a server. The zero value of every field picks its default.
// Callbacks may be called from several goroutines at once.
type Options struct {
	// Logger receives the server's logs. The default discards them.
	Logger *zap.Logger
	// Version is the program's own version, shown by stats as hetmcached_version.
	Version string
	// MaxConns (-c) bounds open connections over all listeners. The default is 1024.
	MaxConns int
	// Threads (-t) is how many loops serve the connections, up to one for each CPU.
	// The default is GOMAXPROCS. Loops wait at less cost if GOMAXPROCS is larger.
	Threads int
	// IO (--io) is IOAuto by default.
	IO IO
	// Protocol (-B) is Auto by default.
	Protocol Protocol
	// DisableFlush (-F) refuses flush_all.
	DisableFlush bool
	// DisableDump (-X) refuses the commands that list keys.
	DisableDump bool
	// DisableWatch (-W) refuses the watch command.
	DisableWatch bool
	// PrefixDelimiter (-D) ends the prefix by which "stats detail" counts keys, and
	// turns that on from the start. By default it is a colon, and counting is off.
	PrefixDelimiter byte
	// DisableCAS (-C) reports every CAS value as 0, and fails the comparisons that memcached fails.
	DisableCAS bool
	// RequestsPerTurn (-R) bounds a connection's part of a batch, at 16
	// operations for each and 1,024 in all. The default is 20.
	RequestsPerTurn int
	// Pace (--pace) is the longest that a request may wait for its loop's next turn
	// while many clients keep that loop busy, which saves CPU time. A request
	// that has no such company never waits. The default is 200 µs; negative is never.
	Pace time.Duration
	// IdleTimeout (-o idle_timeout) closes a connection that sends nothing for
	// this long. The default is never.
	IdleTimeout time.Duration
	// SpillDir is ignored: the server writes no file.
	SpillDir string

	// OnShutdown (-A) enables the shutdown command, which calls it. It must not
	// wait for Shutdown to return.
	OnShutdown func(graceful bool)
	// Verbosity is the level that "stats settings" shows at first.
	Verbosity int
	// OnVerbosity is told the level that a client's verbosity command set.
	OnVerbosity func(level int)

	// TLS (-Z) is used by ServeTLS. To change certificates while serving, set
	// its GetConfigForClient or GetCertificate.
	TLS *tls.Config
	// ReloadTLS is called by refresh_certs. Its error is logged and sent to the client.
	ReloadTLS func() error
	// TLSLoaded tells stats when the certificates were last read.
	TLSLoaded func() time.Time

	// Authenticate reports whether a login is right, and should take the same
	// time either way. It must not keep its arguments. With it, nothing is
	// served before a login, and only over the protocols that TextAuth and SASL enable.
	Authenticate func(user, password []byte) bool
	// TextAuth (-Y) lets text clients log in, with a set of "user password".
	TextAuth bool
	// SASL (-S) lets binary clients log in, with SASL PLAIN.
	SASL bool

	// Settings are added to "stats settings", replacing any of the same name.
	// They are for what the server cannot know, such as tcp_backlog, umask or
	// ssl_chain_cert. Every client can read them.
	Settings []Setting

	// clock returns the time since the server started. Clients' time-outs run on it.
	clock func() time.Duration
}

func (o Options) resolve() (Options, error) {
	if o.Logger == nil {
		o.Logger = zap.NewNop()
	}
	o.Version = cmp.Or(o.Version, "devel")
	o.MaxConns = cmp.Or(o.MaxConns, 1024)
	o.Threads = cmp.Or(o.Threads, runtime.GOMAXPROCS(0))
	o.Protocol = cmp.Or(o.Protocol, Auto)
	o.RequestsPerTurn = cmp.Or(o.RequestsPerTurn, 20)
	o.Pace = cmp.Or(o.Pace, 200*time.Microsecond)
	o.IO = cmp.Or(o.IO, IOAuto)
	switch {
	case o.IO != IOAuto && o.IO != IOUring && o.IO != IOPortable:
		return o, fmt.Errorf("unknown io %q: use auto, uring or portable", o.IO)
	case o.Threads < 0:
		return o, fmt.Errorf("%d threads: use 1 or more", o.Threads)
	case o.MaxConns < 0:
		return o, fmt.Errorf("limit of %d connections: use 1 or more", o.MaxConns)
	case o.RequestsPerTurn < 0:
		return o, fmt.Errorf("%d requests per turn: use 1 or more", o.RequestsPerTurn)
	case o.IdleTimeout < 0:
		return o, fmt.Errorf("idle timeout of %v: use a positive time, or 0 for none", o.IdleTimeout)
	case (o.TextAuth || o.SASL) != (o.Authenticate != nil):
		return o, errors.New("authentication is half set up: give Authenticate together with TextAuth, SASL or both")
	}
	return o, o.checkProtocol(o.Protocol)
}

func (o *Options) checkProtocol(p Protocol) error {
	switch {
	case p != Auto && p != ASCII && p != Binary:
		return fmt.Errorf("unknown protocol %q: use auto, ascii or binary", p)
	case o.Authenticate != nil && p == ASCII && !o.TextAuth:
		return errors.New("SASL needs the binary protocol, but only ascii is allowed: use protocol auto or binary")
	case o.Authenticate != nil && p == Binary && !o.SASL:
		return errors.New("text authentication needs the ascii protocol, but only binary is allowed: use protocol auto or ascii")
	}
	return nil
}

package server

import "bytes"

const (
	// maxLogin bounds a line, and a login's body, from a client that has not logged in.
	maxLogin = 1024
	// maxStrikes is how many requests such a client may make. It bounds the
	// replies that it can leave unread, and its guesses per connection.
	maxStrikes = 32

	errUnauthenticated = "CLIENT_ERROR unauthenticated"
)

// parseTextLogin is parseText for a client that has not logged in. The only
// command is a set whose value is "user password".
func (c *conn) parseTextLogin(in []byte) int {
	line, size := cutLine(in[:min(len(in), maxLogin)])
	if size == 0 && len(in) < maxLogin {
		return 0
	}
	if size == 0 || !c.srv.opts.TextAuth {
		c.hangUp(errUnauthenticated)
		return len(in)
	}
	name, args := cutWord(line)
	body := announcedBody(name, args)
	switch {
	case string(name) == "quit" || body == 0 && isHTTP(args):
		c.closing = true
	case string(name) != "set" || body == 0:
		c.skip = body
		c.say(errUnauthenticated)
	case body > maxLogin:
		c.hangUp("CLIENT_ERROR authentication token too long")
	case size+body > len(in):
		return size + body
	default:
		c.say(c.textLogin(in[size : size+body]))
		size += body
	}
	c.strike()
	return size
}

func (c *conn) textLogin(block []byte) (reply string) {
	defer clear(block) // the buffer goes on to other connections
	token, ok := cutValue(block)
	if !ok {
		return "CLIENT_ERROR bad command line termination"
	}
	user, password, ok := bytes.Cut(token, []byte(" "))
	if !ok {
		return "CLIENT_ERROR bad authentication token format"
	}
	if !c.scoreLogin(c.srv.opts.Authenticate(user, password)) {
		return "CLIENT_ERROR authentication failure"
	}
	return "STORED"
}

func (c *conn) allowedBeforeLogin(cmd *command) bool {
	return c.srv.opts.SASL && (cmd.action == actMechanisms || cmd.action == actLogin || cmd.action == actVersion)
}

// saslLogin checks a PLAIN message: an identity to act as, which grants nothing
// here, the user and the password, separated by zero bytes.
func (c *conn) saslLogin(mechanism, message []byte) bool {
	defer clear(message)
	_, credentials, _ := bytes.Cut(message, []byte{0})
	user, password, ok := bytes.Cut(credentials, []byte{0})
	return c.scoreLogin(ok && string(mechanism) == "PLAIN" && c.srv.opts.Authenticate(user, password))
}

// scoreLogin records an attempt. Not even the user is logged: people type passwords there.
func (c *conn) scoreLogin(right bool) bool {
	c.trusted = right
	c.w.tally.Auths++
	if !right {
		c.w.tally.AuthErrors++
		c.debug("login refused", nil)
	}
	return right
}

func (c *conn) strike() {
	if c.trusted {
		c.strikes = 0
	} else if c.strikes++; c.strikes >= maxStrikes {
		c.closing = true
	}
}

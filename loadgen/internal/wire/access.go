package wire

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

// Protocol is one of memcached's three.
type Protocol string

// The empty Protocol is Text.
const (
	Text   Protocol = "text"
	Meta   Protocol = "meta"
	Binary Protocol = "binary"
)

// Access is how to talk to a server. The zero value is plain text with no login.
type Access struct {
	Protocol Protocol    `json:"protocol"`
	TLS      *tls.Config `json:"-"`
	User     string      `json:"-"`
	Password string      `json:"-"`
}

// Connect returns a connection that is past its handshake and its login.
func (a Access) Connect(ctx context.Context, addr string, timeout time.Duration) (net.Conn, error) {
	network, dialer := "tcp", &net.Dialer{Timeout: timeout}
	if strings.Contains(addr, "/") {
		network = "unix"
	}
	conn, err := dialer.DialContext(ctx, network, addr)
	if err != nil {
		return nil, fmt.Errorf("cannot connect to %s: %w", addr, err)
	}
	if a.TLS == nil && a.User == "" {
		return conn, nil
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	entered, err := a.enter(conn, addr, timeout)
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("cannot connect to %s: %w", addr, err)
	}
	return entered, nil
}

func (a Access) enter(conn net.Conn, addr string, timeout time.Duration) (net.Conn, error) {
	if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return nil, err
	}
	if a.TLS != nil {
		config := a.TLS.Clone()
		if config.ServerName == "" {
			config.ServerName, _, _ = net.SplitHostPort(addr) // a socket path needs --tls-server-name
		}
		secure := tls.Client(conn, config)
		switch err := secure.Handshake(); {
		case errors.As(err, new(*tls.CertificateVerificationError)):
			return nil, fmt.Errorf("%w: give its authority with --tls-ca, or its name with --tls-server-name", err)
		case err != nil:
			return nil, fmt.Errorf("TLS handshake: %w; does the server use TLS?", err)
		}
		conn = secure
	}
	if a.User != "" {
		if err := a.login(conn); err != nil {
			return nil, fmt.Errorf("login as %s: %w", a.User, a.Explain(err))
		}
	}
	return conn, conn.SetDeadline(time.Time{})
}

func (a Access) login(conn net.Conn) error {
	if a.Protocol == Binary {
		return saslLogin(conn, a.User, a.Password)
	}
	// A server that asks for no login takes this for a set, so it expires at once.
	token := a.User + " " + a.Password
	if _, err := fmt.Fprintf(conn, "set login 0 -1 %d\r\n%s\r\n", len(token), token); err != nil {
		return err
	}
	reply, err := bufio.NewReader(conn).ReadSlice('\n')
	if err == nil && string(reply) != "STORED\r\n" {
		hint := "check the user and the password"
		if bytes.Contains(reply, []byte("unauthenticated")) {
			hint = "it takes no login in text; for a server with -S, give --protocol binary"
		}
		err = fmt.Errorf("%w %.80q: %s", errRefused, bytes.TrimSpace(reply), hint)
	}
	return err
}

// errRefused marks an error that the server has explained.
var errRefused = errors.New("the server answered")

// Explain adds the likely cause to the failure of a connection's first exchange.
func (a Access) Explain(err error) error {
	switch text := strings.ToLower(err.Error()); {
	case a.User == "" && strings.Contains(text, "authenticat"):
		return fmt.Errorf("%w: the server wants a login; give --auth USER:PASSWORD", err)
	case strings.Contains(text, "certificate"):
		return fmt.Errorf("%w: the server wants a client's certificate that it trusts; give --tls-cert and --tls-key", err)
	case errors.Is(err, errRefused):
		return err
	}
	// A server that hangs up can reset the connection before its reason is read.
	hint := "if the server uses TLS give --tls, "
	if a.TLS != nil {
		hint = "if the server checks clients' certificates give --tls-cert, "
	}
	if a.User == "" {
		hint += "if it wants a login give --auth, "
	}
	return fmt.Errorf("%w; %sand if it allows one protocol give --protocol", err, hint)
}

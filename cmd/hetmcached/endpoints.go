package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"

	"github.com/hetmcached/hetmcached/server"
)

// anyPort is memcached's -p for a port of the kernel's choosing. Its 0 means no port.
const anyPort = -1

// endpoint is one entry of -l.
type endpoint struct {
	host string // empty for every interface
	port int    // 0 for any
	service
}

// service is what a listener offers.
type service struct {
	tls        bool
	clientAuth tls.ClientAuthType
	protocol   server.Protocol
}

func (c *config) parseEndpoints() error {
	entries := splitList(c.listen)
	if len(entries) == 0 {
		entries = []string{"127.0.0.1"}
	}
	for _, entry := range entries {
		e, err := c.parseEndpoint(entry)
		if err != nil {
			return fmt.Errorf("-l %s: %w", entry, err)
		}
		c.endpoints = append(c.endpoints, e)
	}
	return nil
}

var listenPrefix = regexp.MustCompile(`^(notls|btls|mtls|proto\[\w*\]|tag\[[^\]]*\]|tag_[^_:]*_):`)

// applyPrefix makes a listener an exception to the flags.
func (c *config) applyPrefix(s *service, prefix string) error {
	if strings.HasSuffix(prefix, "tls") && !c.useTLS {
		return fmt.Errorf("%s: makes an exception to -Z, which is not given: add -Z, or drop the prefix", prefix)
	}
	switch prefix {
	case "notls":
		s.tls = false
	case "btls":
		s.clientAuth = tls.NoClientCert
	case "mtls":
		s.tls, s.clientAuth = true, tls.RequireAndVerifyClientCert
	case "proto[ascii]":
		s.protocol = server.ASCII
	case "proto[binary]":
		s.protocol = server.Binary
	case "proto[negotiating]", "proto[auto]":
		s.protocol = server.Auto
	default:
		if !strings.HasPrefix(prefix, "tag") {
			return errors.New("use proto[ascii], proto[binary] or proto[negotiating]: there is no built-in proxy")
		}
		c.ignored = append(c.ignored, "-l "+prefix+":") // only memcached's proxy reads tags
	}
	return nil
}

// checkService refuses a listener that no client could use.
func (c *config) checkService(s service) error {
	switch logins := c.server.TextAuth || c.server.SASL; {
	case s.tls && s.clientAuth == tls.RequireAndVerifyClientCert && c.tls.ClientCA == "":
		return errors.New("client certificates are required, and none can be verified without an authority: add -o ssl_ca_cert=FILE")
	case logins && s.protocol == server.ASCII && !c.server.TextAuth:
		return errors.New("only ascii is allowed, and text clients cannot log in: add -Y FILE")
	case logins && s.protocol == server.Binary && !c.server.SASL:
		return errors.New("only binary is allowed, and binary clients cannot log in: add -S")
	}
	return nil
}

func (c *config) parseEndpoint(host string) (endpoint, error) {
	port, s := c.port, service{c.useTLS, c.clientAuth, c.server.Protocol}
	for prefix := listenPrefix.FindString(host); prefix != ""; prefix = listenPrefix.FindString(host) {
		if err := c.applyPrefix(&s, strings.TrimSuffix(prefix, ":")); err != nil {
			return endpoint{}, err
		}
		host = host[len(prefix):]
	}
	if err := c.checkService(s); err != nil {
		return endpoint{}, err
	}
	if name, digits, err := net.SplitHostPort(host); err == nil {
		if port, err = parseNumber(digits, anyPort, 65535); err != nil {
			return endpoint{}, fmt.Errorf("bad port: %w", err)
		}
		host = name
	} else if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	if _, err := netip.ParseAddr(host); err != nil && strings.ContainsAny(host, ":[]/ ") {
		return endpoint{}, errors.New("use ADDR, ADDR:PORT or [IPv6]:PORT")
	}
	if port == 0 {
		return endpoint{}, errors.New("port 0 turns TCP off and leaves nothing to listen on: give a port, -p -1 for any free one, or -s FILE")
	}
	if host == "*" {
		host = ""
	}
	return endpoint{host: host, port: max(port, 0), service: s}, nil
}

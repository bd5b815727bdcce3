package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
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
	tls bool
}

func parseEndpoints(listen []string, port int, useTLS bool) ([]endpoint, error) {
	entries := splitList(listen)
	if len(entries) == 0 {
		entries = []string{"127.0.0.1"}
	}
	var endpoints []endpoint
	for _, entry := range entries {
		e, err := parseEndpoint(entry, port, useTLS)
		if err != nil {
			return nil, fmt.Errorf("-l %s: %w", entry, err)
		}
		endpoints = append(endpoints, e)
	}
	return endpoints, nil
}

func parseEndpoint(entry string, port int, useTLS bool) (endpoint, error) {
	host, plain := strings.CutPrefix(entry, "notls:")
	if plain && !useTLS {
		return endpoint{}, errors.New("notls: makes an exception to -Z, which is not given: drop the prefix")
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
	return endpoint{host: host, port: max(port, 0), service: service{tls: useTLS && !plain}}, nil
}

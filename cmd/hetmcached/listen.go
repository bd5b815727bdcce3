package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"
)

// listener is a socket that clients can connect to.
type listener struct {
	net.Listener
	service
}

// bindPorts learns of a taken port early. Clients are refused until listen.
func (n *node) bindPorts() error {
	for _, e := range n.config.endpoints {
		addrs := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
		if literal, err := netip.ParseAddr(e.host); err == nil {
			addrs = []netip.Addr{literal}
		} else if e.host != "" {
			if addrs, err = net.DefaultResolver.LookupNetIP(context.Background(), "ip", e.host); err != nil {
				return fmt.Errorf("-l %s: %w", e.host, err)
			}
		}
		// A name may stand for addresses that this machine lacks, as localhost
		// does without IPv6. One of them is enough.
		var missing []error
		for _, addr := range addrs {
			err := n.bind(netip.AddrPortFrom(addr.Unmap(), uint16(e.port)), e.service)
			switch {
			case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.EAFNOSUPPORT):
				missing = append(missing, err)
			case err != nil:
				return fmt.Errorf("%w: choose another port with -p, or another address with -l", err)
			}
		}
		if len(missing) == len(addrs) {
			return fmt.Errorf("%w: give -l an address of this machine", errors.Join(missing...))
		}
	}
	return nil
}

func (n *node) bind(addr netip.AddrPort, s service) error {
	if slices.ContainsFunc(n.ports, func(p *port) bool { return p.addr == addr && addr.Port() != 0 && p.service == s }) {
		return nil
	}
	p, err := bindPort(addr, s)
	if err == nil {
		n.ports = append(n.ports, p)
		n.atExit(func() { p.file.Close() })
	}
	return err
}

// trySocket learns early whether the Unix socket can be made. It leaves none
// behind, since one that refuses clients would pass for a dead server's.
func (n *node) trySocket() error {
	if n.config.socket == "" {
		return nil
	}
	l, err := n.config.listenUnix()
	if err != nil {
		return err
	}
	return l.Close()
}

// listen lets clients connect.
func (n *node) listen() error {
	c := n.config
	backlog := c.backlog
	if backlog <= 0 {
		backlog = math.MaxUint16 // which the system cuts to its own limit
	}
	for _, p := range n.ports {
		l, err := p.listen(backlog)
		if err != nil {
			return fmt.Errorf("%w: choose another port with -p, or another address with -l", err)
		}
		n.keep(listener{l, p.service})
	}
	if c.socket == "" {
		return nil
	}
	l, err := c.listenUnix()
	if err != nil {
		return err
	}
	n.keep(listener{Listener: l})
	return setBacklog(l, backlog)
}

func (c *config) listenUnix() (*net.UnixListener, error) {
	if err := removeDeadSocket(c.socket); err != nil {
		return nil, fmt.Errorf("-s %s: %w", c.socket, err)
	}
	// A chmod afterwards would leave a moment in which anyone could connect.
	previous := syscall.Umask(int(^c.socketMode & 0o777))
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: c.socket})
	syscall.Umask(previous)
	if errors.Is(err, syscall.EINVAL) {
		err = fmt.Errorf("%w: a socket's path can be about 100 bytes long, and this one has %d", err, len(c.socket))
	}
	return l, err
}

func (n *node) keep(l listener) {
	n.listeners = append(n.listeners, l)
	n.atExit(func() { l.Close() })
}

// removeDeadSocket clears away what a killed server left, and nothing else.
func removeDeadSocket(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("something that is not a socket is there: move it or name another path")
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		conn.Close()
		return errors.New("the socket is in use by another server: stop it or name another path")
	} else if !errors.Is(err, syscall.ECONNREFUSED) {
		return err
	}
	return os.Remove(path)
}

// setBacklog listens a second time, because package net picks a backlog of its own.
func setBacklog(l syscall.Conn, backlog int) error {
	raw, err := l.SyscallConn()
	if err != nil {
		return err
	}
	var listenErr error
	err = raw.Control(func(fd uintptr) { listenErr = syscall.Listen(int(fd), backlog) })
	return errors.Join(err, listenErr)
}

// unprotected reports whether strangers could use the cache through addr.
func unprotected(addr net.Addr, useTLS, useLogins bool) bool {
	tcp, ok := addr.(*net.TCPAddr)
	return ok && !tcp.IP.IsLoopback() && !useTLS && !useLogins
}

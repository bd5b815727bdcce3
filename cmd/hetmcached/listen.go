package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"go.uber.org/zap"
)

// listener is a bound socket and whether TLS is spoken on it.
type listener struct {
	net.Listener
	tls bool
}

// loggedListener shows each new connection under -v.
type loggedListener struct {
	net.Listener
	log *zap.Logger
}

func (l loggedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil && l.log.Core().Enabled(zap.DebugLevel) {
		l.log.Debug("new connection", zap.Stringer("client", conn.RemoteAddr()), zap.Stringer("listener", l.Addr()))
	}
	return conn, err
}

func (n *node) listenTCP() error {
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
			err := n.bind(netip.AddrPortFrom(addr.Unmap(), uint16(e.port)), e.tls)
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

func (n *node) bind(addr netip.AddrPort, useTLS bool) error {
	if slices.ContainsFunc(n.listeners, func(l listener) bool { return l.Addr().String() == addr.String() && l.tls == useTLS }) {
		return nil
	}
	// Naming the family keeps 0.0.0.0 and :: apart, so that both can be given.
	network := "tcp6"
	if addr.Addr().Is4() {
		network = "tcp4"
	}
	l, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(addr))
	if err != nil {
		return err
	}
	n.keep(listener{l, useTLS})
	return setBacklog(l, n.config.backlog)
}

func (n *node) listenUnix() error {
	c := n.config
	if c.socket == "" {
		return nil
	}
	if err := removeDeadSocket(c.socket); err != nil {
		return fmt.Errorf("-s %s: %w", c.socket, err)
	}
	// A chmod afterwards would leave a moment in which anyone could connect.
	previous := syscall.Umask(int(^c.socketMode & 0o777))
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: c.socket})
	syscall.Umask(previous)
	if errors.Is(err, syscall.EINVAL) {
		return fmt.Errorf("%w: a socket's path can be about 100 bytes long, and this one has %d", err, len(c.socket))
	} else if err != nil {
		return err
	}
	n.keep(listener{Listener: l})
	return setBacklog(l, c.backlog)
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

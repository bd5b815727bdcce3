package main

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
)

// port is a TCP socket that is bound but does not listen yet. The kernel refuses
// connections to it, so clients fail over at once instead of waiting for a reply.
type port struct {
	file *os.File
	addr netip.AddrPort
	service
}

func bindPort(addr netip.AddrPort, s service) (*port, error) {
	p := &port{addr: addr, service: s}
	if err := p.bind(); err != nil {
		p.file.Close()
		return nil, p.describe(err)
	}
	return p, nil
}

func (p *port) describe(err error) error {
	return &net.OpError{Op: "listen", Net: "tcp", Addr: net.TCPAddrFromAddrPort(p.addr), Err: err}
}

func (p *port) bind() error {
	family, address, err := socketAddress(p.addr)
	if err != nil {
		return err
	}
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	syscall.CloseOnExec(fd)
	p.file = os.NewFile(uintptr(fd), p.addr.String())
	// This keeps 0.0.0.0 and :: apart, so that both can be given.
	if family == syscall.AF_INET6 {
		if err := syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_V6ONLY, 1); err != nil {
			return err
		}
	}
	// Reuse would let another server bind the port until this one listens, so it is
	// asked for only to get past the closing connections of an earlier run.
	if err = syscall.Bind(fd, address); errors.Is(err, syscall.EADDRINUSE) {
		if err = allowReuse(fd); err == nil {
			err = syscall.Bind(fd, address)
		}
	}
	return err
}

func allowReuse(fd int) error {
	return syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
}

func socketAddress(addr netip.AddrPort) (family int, _ syscall.Sockaddr, _ error) {
	ip := addr.Addr()
	if ip.Is4() {
		return syscall.AF_INET, &syscall.SockaddrInet4{Port: int(addr.Port()), Addr: ip.As4()}, nil
	}
	zone, notNumber := strconv.Atoi(ip.Zone())
	if ip.Zone() != "" && notNumber != nil {
		link, err := net.InterfaceByName(ip.Zone())
		if err != nil {
			return 0, nil, err
		}
		zone = link.Index
	}
	return syscall.AF_INET6, &syscall.SockaddrInet6{Port: int(addr.Port()), Addr: ip.As16(), ZoneId: uint32(zone)}, nil
}

// listen opens the port to clients, and hands its socket over.
func (p *port) listen(backlog int) (net.Listener, error) {
	defer p.file.Close()
	// Connections inherit reuse, without which they would keep the next run out.
	fd := int(p.file.Fd())
	if err := errors.Join(allowReuse(fd), syscall.Listen(fd, backlog)); err != nil {
		return nil, p.describe(err)
	}
	return net.FileListener(p.file)
}

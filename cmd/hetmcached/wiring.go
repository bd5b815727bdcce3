package main

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/version"
	"github.com/hetmcached/hetmcached/server"
)

func (c *config) newDevice() (hetm.Device, error) {
	switch c.device {
	case deviceEmulated:
		return devices.NewEmulator(c.emulator)
	case deviceOpenCL:
		return devices.NewOpenCL(c.openCL)
	}
	return nil, nil
}

// findDevice takes none of the device's memory yet.
func (n *node) findDevice() (err error) {
	if n.config.cache.Dispatch.Device, err = n.config.newDevice(); err != nil {
		return fmt.Errorf("--device %s: %w", n.config.device, err)
	}
	return nil
}

func (n *node) openCache() (err error) {
	o := n.config.cache
	n.device = devices.Describe(o.Dispatch.Device)
	n.logDevice()
	o.Dispatch.OnHealth = n.reportDeviceHealth()
	if n.snapshot != nil {
		o.LastCAS = n.snapshot.Header.LastCAS
	}
	if n.cache, err = cache.New(o); err != nil {
		return err
	}
	n.atExit(func() {
		if err := n.cache.Close(); err != nil {
			n.log.Warn("closing the cache", zap.Error(err))
		}
	})
	return nil
}

// reportDeviceHealth logs from a goroutine of its own, because the dispatcher
// must not wait for a full pipe. If that falls behind, the metrics still tell.
func (n *node) reportDeviceHealth() func(cause error) {
	changes, done := make(chan error, 16), make(chan struct{})
	n.atExit(func() { close(done) })
	go func() {
		for {
			select {
			case <-done:
				return
			case cause := <-changes:
				if cause != nil {
					n.log.Error("device lost: serving from the CPU alone", zap.Error(cause))
				} else {
					n.log.Info("device back and resynchronised")
				}
			}
		}
	}()
	return func(cause error) {
		select {
		case changes <- cause:
		default:
		}
	}
}

func (n *node) openServer() (err error) {
	o := n.config.server
	o.Logger, o.Version, o.Settings = n.log, version.String(), n.config.settings()
	o.OnVerbosity = func(level int) { n.level.SetLevel(logLevel(level)) }
	if n.config.allowShutdown {
		// With or without "graceful": stopping cleanly is never the worse choice.
		o.OnShutdown = func(bool) {
			select {
			case n.commanded <- struct{}{}:
			default:
			}
		}
	}
	if n.passwords != nil {
		o.Authenticate = n.passwords.Check
	}
	if n.certificates != nil {
		o.TLS, o.ReloadTLS = n.certificates.Config(n.config.clientAuth), n.reloadCertificates
		o.TLSLoaded = n.certificates.Loaded
	}
	o.Pace = cmp.Or(o.Pace, -1)
	o.Threads = spareProcessors(o.Threads)
	n.server, err = server.New(n.cache, o)
	return err
}

// settings is what "stats settings" cannot learn from the server or the cache.
func (c *config) settings() []server.Setting {
	var s []server.Setting
	add := func(name, value string) { s = append(s, server.Setting{Name: name, Value: cmp.Or(value, "NULL")}) }
	if c.cache.NoEvict {
		add("evictions", "off")
	}
	add("eviction_order", string(cmp.Or(c.cache.Eviction, cache.Adaptive)))
	add("tcp_backlog", strconv.Itoa(c.backlog))
	add("umask", c.socketMode.String())
	add("memory_file", c.snapshot)
	add("device", c.device)
	add("dispatch", string(c.cache.Dispatch.Mode))
	add("conflict_policy", string(cmp.Or(c.cache.Region.Policy, hetm.FavorCPU)))
	add("ssl_chain_cert", c.tls.Chain)
	add("ssl_key", c.tls.Key)
	add("ssl_keyformat", map[bool]string{false: "1", true: "2"}[c.tls.KeyIsDER])
	add("ssl_ca_cert", c.tls.ClientCA)
	add("ssl_ciphers", strings.Join(strings.Fields(c.cipherList), ":"))
	add("ssl_verify_mode", strconv.Itoa(slices.Index(verifyModes, c.clientAuth)))
	add("ssl_min_version", fmt.Sprintf("tlsv1.%d", c.tls.MinVersion-tls.VersionTLS10))
	add("ssl_session_cache", map[bool]string{false: "no", true: "yes"}[c.useTLS && !c.tls.NoResumption])
	return s
}

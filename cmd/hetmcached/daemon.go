package main

import (
	"fmt"
	"os"
	"runtime"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/internal/process"
	"github.com/hetmcached/hetmcached/internal/version"
)

// spareFiles covers listeners, scrapes and the snapshot, and filesPerLoop its poller.
const spareFiles, filesPerLoop = 128, 4

func (n *node) warnOfStrays() error {
	if strays := n.config.strays; len(strays) > 0 {
		n.log.Warn("skipping arguments that are empty or were meant for a shell; logs go to standard error", zap.Strings("arguments", strays))
	}
	return nil
}

// raiseLimits only warns, as memcached does: the server works without them.
func (n *node) raiseLimits() error {
	c := n.config
	if err := process.AllowFiles(c.server.MaxConns + spareFiles + filesPerLoop*runtime.NumCPU()); err != nil {
		n.log.Warn("descriptors will run out before -c is reached: raise ulimit -n or lower -c", zap.Error(err))
	}
	if c.coreDumps {
		if err := process.AllowCoreDumps(); err != nil {
			n.log.Warn("-r has no effect: raise ulimit -c", zap.Error(err))
		}
	}
	n.mayLockAll = c.lockMemory && process.AllowLocking()
	return nil
}

func (n *node) dropRoot() error {
	c := n.config
	if c.pidFile != "" {
		n.pidFile = process.ReservePIDFile(c.pidFile)
		n.atExit(n.pidFile.Remove)
	}
	switch root := os.Geteuid() == 0; {
	case root && c.user != "":
		if err := process.BecomeUser(c.user); err != nil {
			return fmt.Errorf("-u: %w", err)
		}
	case root:
		n.log.Warn("running as root: add -u USER")
	case c.user != "":
		c.ignored = append(c.ignored, "--user")
	}
	if c.device == deviceOpenCL {
		if remove, err := process.ProvideCacheDir(); err != nil {
			n.log.Warn("the OpenCL driver has no folder for compiled kernels: name one in XDG_CACHE_HOME", zap.Error(err))
		} else {
			n.atExit(remove)
		}
	}
	return nil
}

// settle does the chores that must be over before a client is answered.
func (n *node) settle() error {
	c := n.config
	if c.lockMemory {
		if err := process.LockMemory(n.mayLockAll); err != nil {
			n.log.Warn("-k could not lock memory: raise ulimit -l", zap.Error(err))
		}
	}
	if n.pidFile != nil {
		if err := n.pidFile.Write(); err != nil {
			n.log.Warn("-P could not record the process ID", zap.Error(err))
		}
	}
	// A daemon keeps no folder busy, unless a core file is to be left there.
	if c.daemon && !c.coreDumps {
		return os.Chdir("/")
	}
	return nil
}

// announce says what is being served, and lets the parent of a daemon exit.
func (n *node) announce() error {
	c := n.config
	if len(c.ignored) > 0 {
		n.log.Info("ignoring options that have no effect here", zap.Strings("options", c.ignored))
	}
	var addrs []string
	for _, l := range n.listeners {
		addrs = append(addrs, l.Addr().String())
		if unprotected(l.Addr(), l.tls, n.passwords != nil) {
			n.log.Warn("listening beyond loopback with neither TLS nor authentication: anyone who can connect can read and change the cache; see -l, -Z and -Y",
				zap.Stringer("address", l.Addr()))
		}
	}
	n.log.Info("serving", zap.String("version", version.String()), zap.Strings("listen", addrs), zap.String("metrics", n.monitor.addr()),
		zap.Int("memory_mib", c.megabytes), zap.String("device", c.device), zap.String("dispatch", string(c.cache.Dispatch.Mode)),
		zap.Int("pid", os.Getpid()))
	if c.daemon {
		return process.Ready(c.server.Verbosity > 0)
	}
	return nil
}

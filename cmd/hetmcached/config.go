package main

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/credentials"
	"github.com/hetmcached/hetmcached/server"
)

const (
	deviceEmulated = "emulated"
	deviceOpenCL   = "opencl"
	deviceNone     = "none"

	metricsOff = "off"

	// mostMegabytes leaves the cache its spare blocks, in a region of under 256 GiB.
	mostMegabytes = 254 << 10

	// saslFileVariable is where memcached's -S looks for a plain password file.
	saslFileVariable = "MEMCACHED_SASL_PWDB"
)

// config is what the command line asks for.
type config struct {
	showHelp, showVersion, showModules, listDevices, checkDevice bool

	port, udpPort, backlog int
	listen                 []string
	endpoints              []endpoint
	socket                 string
	socketMode             fileMode

	daemon, coreDumps, lockMemory bool
	user, pidFile, snapshot       string
	snapshotMaxAge                time.Duration

	useTLS, allowShutdown bool
	tls                   credentials.TLSOptions
	clientAuth            tls.ClientAuthType
	cipherList            string
	authFile              string

	metricsAddr   string
	metricsChosen bool
	logFormat     string
	pprof         bool

	device, bus, variant string
	deviceChosen         bool
	emulator             devices.EmulatorOptions
	openCL               devices.OpenCLOptions

	megabytes int
	cache     cache.Options
	server    server.Options

	extended []string
	// ignored names what was given and has no effect, for one log line.
	ignored []string
	// strays are arguments that were meant for a shell, or for nobody.
	strays []string
}

func parseConfig(args []string) (*config, error) {
	c := new(config)
	flags := pflag.NewFlagSet("hetmcached", pflag.ContinueOnError)
	flags.Usage = func() {}
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-"))
	})
	groups := c.define()
	for _, g := range groups {
		flags.AddFlagSet(g.flags)
	}
	args, strays, err := tidy(flags, args)
	if err == nil {
		err = flags.Parse(args)
	}
	if err != nil {
		return nil, err
	}
	if c.showHelp || c.showVersion || c.showModules || c.listDevices {
		return c, nil
	}
	if flags.NArg() > 0 {
		return nil, fmt.Errorf("unexpected argument %q: hetmcached takes only flags", flags.Arg(0))
	}
	for _, g := range groups {
		g.flags.VisitAll(func(f *pflag.Flag) {
			tcpOnly := f.Name == "listen" || f.Name == "port" || f.Name == "enable-ssl"
			if f.Changed && (g.status == ignored || g.device != "" && g.device != c.device || tcpOnly && c.socket != "") {
				c.ignored = append(c.ignored, "--"+f.Name)
			}
		})
	}
	c.strays, c.metricsChosen, c.deviceChosen = strays, flags.Changed("metrics-addr"), flags.Changed("device")
	if c.checkDevice && c.device == deviceNone {
		return nil, errors.New("--check-device has nothing to check under --device none: leave that out")
	}
	c.resolveDevice(flags)
	for _, step := range []func() error{c.applyExtended, c.resolveSecurity, c.resolveNetwork, c.resolveCache, c.checkTuning, c.resolvePaths} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *config) resolveDevice(flags *pflag.FlagSet) {
	c.cache.Region.Basic = c.variant == "basic"
	if c.bus != "pcie" {
		return
	}
	bus, preset := &c.emulator.Bus, devices.PCIe()
	if !flags.Changed("bus-latency") {
		bus.Latency = preset.Latency
	}
	if !flags.Changed("bus-bandwidth") {
		bus.Bandwidth = preset.Bandwidth
	}
	if !flags.Changed("launch-cost") {
		bus.Launch = preset.Launch
	}
}

func (c *config) resolveNetwork() (err error) {
	if c.udpPort != 0 {
		return fmt.Errorf("-U %d: UDP is not supported: use -U 0, and TCP in the clients", c.udpPort)
	}
	if c.metricsAddr != metricsOff {
		if _, _, err := net.SplitHostPort(c.metricsAddr); err != nil {
			return fmt.Errorf("--metrics-addr %q: use HOST:PORT, or off", c.metricsAddr)
		}
	} else if c.pprof {
		return errors.New("--pprof is served beside the metrics, which are off: give --metrics-addr HOST:PORT")
	}
	if c.socket == "" {
		err = c.parseEndpoints()
	}
	return err
}

func (c *config) resolveCache() error {
	c.megabytes = min(c.megabytes, mostMegabytes)
	c.cache.Memory = int64(c.megabytes) << 20
	c.server.Threads = c.cache.Dispatch.Workers
	if size := int64(c.cache.MaxValue); size < 1<<10 || size > min(1<<30, c.cache.Memory/2) {
		return fmt.Errorf("-I of %d bytes with -m %d: the largest item must be from 1k to 1024m, and at most half of -m", size, c.megabytes)
	}
	return nil
}

// checkTuning finds what opening the cache would refuse, so that the exit status
// tells a supervisor not to try again.
func (c *config) checkTuning() error {
	r, d := &c.cache.Region, &c.cache.Dispatch
	largest := cmp.Or(d.MaxBatch, 1024)
	if c.device == deviceOpenCL {
		largest = cmp.Or(d.MaxBatch, hetm.MaxCalls)
	}
	switch {
	case r.Granule != 0 && (r.Granule < hetm.LineSize || r.Granule > 64<<10 || r.Granule&(r.Granule-1) != 0):
		return fmt.Errorf("--granule %d: use a power of two from 64 to 64k", r.Granule)
	case r.ChunkSize%hetm.LineSize != 0:
		return fmt.Errorf("--log-chunk %d: use a multiple of 64", r.ChunkSize)
	case d.MinBatch > largest:
		return fmt.Errorf("--min-batch %d: use at most --max-batch, which is %d", d.MinBatch, largest)
	case c.device == deviceEmulated:
		emulator, err := devices.NewEmulator(c.emulator)
		if err != nil {
			return fmt.Errorf("--device emulated: %w", err)
		}
		return emulator.Close()
	}
	return nil
}

func (c *config) resolveSecurity() error {
	c.server.TextAuth = c.authFile != ""
	if c.server.SASL {
		if c.authFile = cmp.Or(c.authFile, os.Getenv(saslFileVariable)); c.authFile == "" {
			return errors.New("-S needs a password file: add -Y FILE, or set " + saslFileVariable)
		}
	}
	if c.useTLS && c.tls.Chain == "" {
		return errors.New("-Z needs a certificate: add -o ssl_chain_cert=FILE,ssl_key=FILE")
	}
	return nil
}

// resolvePaths makes paths outlive the change of folder that -d brings.
func (c *config) resolvePaths() (err error) {
	if !c.daemon {
		return nil
	}
	for _, path := range []*string{&c.socket, &c.pidFile, &c.snapshot, &c.authFile, &c.tls.Chain, &c.tls.Key, &c.tls.ClientCA} {
		if *path != "" && err == nil {
			*path, err = filepath.Abs(*path)
		}
	}
	return err
}

package compare

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

// Server names a program together with its settings.
type Server string

// Hetmcached has the default settings; each variant changes one.
const (
	Hetmcached Server = "hetmcached"
	NoDevice   Server = "hetmcached-none"
	Affinity   Server = "hetmcached-affinity"
	Shared     Server = "hetmcached-shared"
	Portable   Server = "hetmcached-portable"
	Baseline   Server = "baseline"
	Memcached  Server = "memcached"
	Null       Server = "null"
)

var (
	allServers  = []Server{Hetmcached, NoDevice, Affinity, Shared, Portable, Baseline, Memcached, Null}
	variantArgs = map[Server][]string{
		NoDevice: {"--device", "none"},
		Affinity: {"--dispatch", "affinity"},
		Shared:   {"--dispatch", "shared"},
		Portable: {"--io", "portable"},
	}
)

// ServerNames lists the servers that can be compared.
func ServerNames() []string {
	var names []string
	for _, s := range allServers {
		names = append(names, string(s))
	}
	return names
}

func (s Server) isHetmcached() bool { return s != Memcached && s != Null }

// isCurrent reports whether a server is the build under test.
func (s Server) isCurrent() bool { return s.isHetmcached() && s != Baseline }

// servers returns those that the user named, or else the defaults. A baseline
// that was given always runs.
func (o Options) servers(defaults ...Server) []Server {
	return slices.DeleteFunc(slices.Clone(allServers), func(s Server) bool {
		switch {
		case s == Baseline:
			return o.BaselinePath == ""
		case len(o.Servers) == 0:
			return !slices.Contains(defaults, s)
		}
		return !slices.Contains(o.Servers, string(s))
	})
}

// findPrograms returns a function that removes what it has built.
func (b *bench) findPrograms(ctx context.Context) (remove func(), err error) {
	servers := b.servers(allServers...)
	if _, err := exec.LookPath(b.MemcachedPath); err != nil && slices.Contains(servers, Memcached) {
		return nil, fmt.Errorf("%w: install memcached, give --memcached PATH, or leave it out with --servers", err)
	}
	if _, err := exec.LookPath(b.BaselinePath); err != nil && slices.Contains(servers, Baseline) {
		return nil, fmt.Errorf("--baseline: %w", err)
	}
	if !slices.ContainsFunc(servers, Server.isCurrent) {
		return func() {}, nil
	}
	var tags []string
	if b.Device == "opencl" {
		tags = append(tags, "opencl")
	}
	if b.HetmcachedPath, remove, err = launch.FindHetmcached(ctx, b.HetmcachedPath, tags...); err == nil {
		b.logf("using %s", b.HetmcachedPath)
	}
	return remove, err
}

// instance is a running server.
type instance struct {
	*launch.Server
	name      Server
	hasDevice bool
}

// setup is how a workload wants its servers started.
type setup struct {
	memory int // MiB
	// flags are for every cache, and ownFlags for hetmcached alone.
	flags, ownFlags string
	// nullValue is the size of the values that Null makes up.
	nullValue int
}

func (s setup) String() string { return strings.TrimSpace(fmt.Sprintf("-m %d %s", s.memory, s.flags)) }

func (b *bench) start(ctx context.Context, name Server, s setup) (*instance, error) {
	limits := append(strings.Fields(s.String()), "-t", strconv.Itoa(b.Threads))
	// hetmcached takes the last value of a repeated flag.
	own := slices.Concat(limits, []string{"--metrics-addr", "off", "--device", b.Device}, strings.Fields(s.ownFlags))
	command := launch.Command{CPUs: b.results.ServerCPUs}
	switch name {
	case Null:
		command.Path = b.NullCommand[0]
		command.Args = slices.Concat(b.NullCommand[1:], []string{"--value-size", strconv.Itoa(s.nullValue)})
	case Memcached:
		command.Path = b.MemcachedPath
		command.Args = slices.Concat(limits, launch.MemcachedUserArgs())
	case Baseline:
		command.Path, command.Args = b.BaselinePath, slices.Concat(own, b.BaselineArgs)
	default:
		command.Path, command.Args = b.HetmcachedPath, slices.Concat(own, b.HetmcachedArgs, variantArgs[name])
	}
	server, err := launch.Start(ctx, command)
	if err != nil {
		return nil, err
	}
	if server.Version != "" {
		b.results.Versions[name] = server.Version
	}
	if name.isHetmcached() {
		// A build that names no path is merely held to the higher floors.
		if settings, _ := wire.Stats(ctx, server.Addr, "settings"); settings["io"] != "" {
			b.results.IO[name] = settings["io"]
		}
	}
	return &instance{server, name, name.isHetmcached() && name != NoDevice && b.Device != "none"}, nil
}

// blame names the server in an error, and adds its last words if it died.
func (in *instance) blame(err error) error {
	if err == nil {
		return nil
	}
	return errors.Join(fmt.Errorf("%s: %w", in.name, err), in.Died())
}

// commits returns hetmcached's commit counters, and zeros for other servers.
func (in *instance) commits(ctx context.Context) (cpu, device int64, err error) {
	if !in.name.isHetmcached() {
		return 0, 0, nil
	}
	n, err := in.Counters(ctx, "hetm", "cpu_commits", "device_commits")
	return int64(n["cpu_commits"]), int64(n["device_commits"]), err
}

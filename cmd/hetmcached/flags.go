package main

import (
	"math"
	"time"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/server"
)

// status is what becomes of a flag or an -o option.
type status string

const (
	supported status = "supported"
	ignored   status = "ignored" // accepted, and named in one log line
	refused   status = "refused" // stops the start
)

// group is one section of --help.
type group struct {
	title  string
	flags  *pflag.FlagSet
	status status
	device string // the only --device that these flags affect, if any
}

func newGroup(title string, define func(*pflag.FlagSet)) group {
	g := group{title: title, flags: pflag.NewFlagSet(title, pflag.ContinueOnError), status: supported}
	g.flags.SortFlags = false
	define(g.flags)
	return g
}

// define binds every flag to c. A word in back quotes names the flag's argument.
func (c *config) define() []group {
	emulator := newGroup("Emulated device", c.emulatorFlags)
	openCL := newGroup("OpenCL device", c.openCLFlags)
	idle := newGroup("Accepted and ignored", ignoredFlags)
	emulator.device, openCL.device, idle.status = deviceEmulated, deviceOpenCL, ignored
	return []group{
		newGroup("Network", c.networkFlags),
		newGroup("Cache", c.cacheFlags),
		newGroup("Security", c.securityFlags),
		newGroup("Process", c.processFlags),
		newGroup("Metrics and logs", c.monitoringFlags),
		newGroup("Sharing work with the device", c.dispatchFlags),
		newGroup("Transactional memory", c.regionFlags),
		emulator, openCL, idle,
	}
}

func (c *config) networkFlags(f *pflag.FlagSet) {
	f.VarP(number(&c.port, 11211, anyPort, 65535), "port", "p", "listen on this TCP `PORT`; -1 takes any free one and logs it")
	f.StringArrayVarP(&c.listen, "listen", "l", nil, "`ADDR`, ADDR:PORT or [IPv6]:PORT; repeat it or use commas for several; each may have the prefixes notls:, btls:, mtls: and proto[NAME]: (default 127.0.0.1)")
	f.VarP(path(&c.socket), "unix-socket", "s", "listen on the Unix socket `FILE` instead of TCP")
	c.socketMode = 0o700
	f.VarP(&c.socketMode, "unix-mask", "a", "the socket's permissions, in `OCTAL`")
	f.VarP(number(&c.udpPort, 0, 0, 65535), "udp-port", "U", "only `0` is accepted: there is no UDP")
	f.VarP(thousands(&c.server.MaxConns, 1024, 1, math.MaxInt32), "conn-limit", "c", "allow `N` connections at once")
	f.VarP(thousands(&c.backlog, 1024, -1, math.MaxInt32), "listen-backlog", "b", "let `N` connections wait to be accepted; 0 leaves it to the system")
	f.VarP(number(&c.server.RequestsPerTurn, 20, 1, math.MaxInt32), "max-reqs-per-event", "R", "a connection gives way to the others after 16 times `N` operations")
	c.server.Pace = 200 * time.Microsecond
	f.Var(duration(&c.server.Pace), "pace", "the longest `TIME` between the turns of a loop that a crowd of clients keeps busy; 0 never pauses")
	f.Var(choice(&c.server.IO, server.IOAuto, server.IOAuto, server.IOUring, server.IOPortable), "io", "`HOW` to talk to the kernel: uring, portable, or auto for io_uring where it is allowed")
	f.VarP(choice(&c.server.Protocol, server.Auto, server.Auto, server.ASCII, server.Binary), "protocol", "B", "the protocol's `NAME`: auto, ascii or binary")
}

func (c *config) cacheFlags(f *pflag.FlagSet) {
	f.VarP(megabytes(&c.megabytes, 64, 2, 256<<10-1), "memory-limit", "m", "size of one replica in `MiB`, or with a unit as in 2g; a device holds a second")
	f.VarP(size(&c.cache.MaxValue, 1<<20), "max-item-size", "I", "the largest value's `SIZE`, from 1k to half of -m or 1g")
	f.BoolVarP(&c.cache.NoEvict, "disable-evictions", "M", false, "when full, refuse new items instead of evicting")
	f.Var(choice(&c.cache.Eviction, "", cache.Adaptive, cache.LRU), "eviction", "the `ORDER` of eviction: adaptive favours items that are used again, and lru is plain recency (default adaptive)")
	f.VarP(number(&c.cache.Dispatch.Workers, 0, 1, 1024), "threads", "t", "serve on `N` loops, and run as many CPU transactions at once (default one per core)")
	f.BoolVarP(&c.server.DisableCAS, "disable-cas", "C", false, "report every CAS value as 0, and fail every cas")
	f.VarP(path(&c.snapshot), "memory-file", "e", "keep items in `FILE` from a graceful stop to the next start")
	f.Var(duration(&c.snapshotMaxAge), "snapshot-max-age", "start cold if the file of -e was saved more than this `TIME` ago (default no limit)")
	f.StringArrayVarP(&c.extended, "extended", "o", nil, "a comma-separated `LIST` of extended options; may be repeated")
}

func (c *config) securityFlags(f *pflag.FlagSet) {
	f.BoolVarP(&c.useTLS, "enable-ssl", "Z", false, "serve TLS, as the ssl_ options of -o describe")
	f.VarP(path(&c.authFile), "auth-file", "Y", "require a login from `FILE`, which holds user:password lines")
	f.BoolVarP(&c.server.SASL, "enable-sasl", "S", false, "let binary clients log in with SASL PLAIN, against the file of -Y or of $"+saslFileVariable)
	f.BoolVarP(&c.server.DisableFlush, "disable-flush-all", "F", false, "refuse flush_all")
	f.BoolVarP(&c.server.DisableDump, "disable-dumping", "X", false, "refuse the commands that list keys")
	f.BoolVarP(&c.server.DisableWatch, "disable-watch", "W", false, "refuse the watch command, which shows keys as they are used")
	f.BoolVarP(&c.allowShutdown, "enable-shutdown", "A", false, "allow the shutdown command")
}

func (c *config) processFlags(f *pflag.FlagSet) {
	f.BoolVarP(&c.daemon, "daemon", "d", false, "go to the background once serving; logs then stop unless -v is given")
	f.StringVarP(&c.user, "user", "u", "", "when started as root, run as the user `NAME`")
	f.VarP(path(&c.pidFile), "pidfile", "P", "keep the process ID in `FILE`")
	f.BoolVarP(&c.lockMemory, "lock-memory", "k", false, "keep all memory out of swap")
	f.BoolVarP(&c.coreDumps, "enable-coredumps", "r", false, "leave a core file after a crash")
	f.BoolVarP(&c.showHelp, "help", "h", false, "print the flags and exit")
	f.BoolVarP(&c.showVersion, "version", "V", false, "print the version and exit")
	f.BoolVarP(&c.showModules, "license", "i", false, "list the third-party modules built in and exit")
}

func (c *config) monitoringFlags(f *pflag.FlagSet) {
	f.StringVar(&c.metricsAddr, "metrics-addr", "127.0.0.1:9150", "`HOST:PORT` for the status page, /metrics, /healthz and /readyz, or off")
	f.BoolVar(&c.pprof, "pprof", false, "serve /debug/pprof/ there too")
	f.Var(choice(&c.logFormat, "console", "console", "json"), "log-format", "the `FORMAT` of logs on standard error: console or json")
	f.VarP(character(&c.server.PrefixDelimiter), "prefix-delimiter", "D", "turn stats detail on, counting by what comes before `CHAR` in a key (default off, and a colon)")
	f.CountVarP(&c.server.Verbosity, "verbose", "v", "also log each new connection; -vv and -vvv add nothing, since commands are never logged")
}

func (c *config) dispatchFlags(f *pflag.FlagSet) {
	d := &c.cache.Dispatch
	f.Var(choice(&c.device, deviceEmulated, deviceEmulated, deviceOpenCL, deviceNone), "device", "the device's `KIND`: emulated, opencl or none; the default gives way to none if memory is short")
	f.BoolVar(&c.listDevices, "list-devices", false, "list the devices that this build can use and exit")
	f.BoolVar(&c.checkDevice, "check-device", false, "test and measure the device, say whether it will help, and exit; without --device, OpenCL if there is one")
	f.Var(choice(&d.Mode, dispatch.Adaptive, dispatch.Adaptive, dispatch.Affinity, dispatch.Shared), "dispatch", "`MODE` of choosing a side: adaptive, affinity or shared")
	f.Var(count(&d.MinBatch), "min-batch", "adaptive leaves batches of fewer than `N` requests to the CPU (default 8)")
	f.Var(number(&d.MaxBatch, 0, 0, hetm.MaxCalls), "max-batch", "launch at most `N` requests at once (default 1024; on OpenCL, as many as --batch-latency allows)")
	f.Var(duration(&d.BatchLatency), "batch-latency", "without --max-batch, size OpenCL batches to take at most this `TIME` (default 5ms)")
	f.Var(duration(&c.cache.Region.DeviceTimeout), "device-timeout", "a device call that takes this `TIME` counts as a hang (default 500ms)")
}

func (c *config) regionFlags(f *pflag.FlagSet) {
	r := &c.cache.Region
	f.Var(choice(&r.Policy, "", hetm.FavorCPU, hetm.FavorDevice, hetm.MostCommits), "conflict-policy", "`NAME` of the rule that settles conflicts between the sides: favor-cpu, favor-device or most-commits (default favor-cpu)")
	f.Var(choice(&r.Guest, "", hetm.TinySTM, hetm.TL2, hetm.McRT, hetm.TSX), "cpu-tm", "`NAME` of the CPU's transactional memory: tinystm, tl2, mcrt, or tsx where the processor has RTM (default mcrt)")
	f.Var(count(&r.Retries), "retries", "a CPU transaction runs alone after `N` optimistic attempts (default 8)")
	f.Var(duration(&r.RoundLength), "round-length", "the longest `TIME` for which a round executes (default 1ms)")
	f.Var(size(&r.Granule, 0), "granule", "the `SIZE` that one bit of the device's bitmaps covers: a power of two from 64 to 64k (default 64)")
	f.Var(size(&r.ChunkSize, 0), "log-chunk", "the `SIZE` in which CPU logs are shipped (default 48k)")
	f.Var(choice(&c.variant, "optimised", "optimised", "basic"), "variant", "`NAME` of the algorithm: optimised, or basic to do without early validation and overlapped transfers")
}

func (c *config) emulatorFlags(f *pflag.FlagSet) {
	e := &c.emulator
	f.Var(choice(&e.Guest, "", devices.PRSTM, devices.Redux), "device-tm", "`NAME` of the device's transactional memory: prstm or redux (default prstm)")
	f.Var(count(&e.Threads), "device-threads", "run kernels on `N` threads (default one per 128 requests, up to half the cores)")
	f.Var(choice(&c.bus, "free", "free", "pcie"), "bus", "`PRESET` for the next three flags: free or pcie")
	f.Var(duration(&e.Bus.Latency), "bus-latency", "the `TIME` added to each transfer")
	f.Var(size(&e.Bus.Bandwidth, 0), "bus-bandwidth", "the `SIZE` that crosses the bus in a second, such as 12g; 0 is unlimited")
	f.Var(duration(&e.Bus.Launch), "launch-cost", "the `TIME` added to each launch")
}

func (c *config) openCLFlags(f *pflag.FlagSet) {
	f.StringVar(&c.openCL.Device, "opencl-device", "", "`WHICH` one: a number from --list-devices, or part of a name (default the best)")
}

func ignoredFlags(f *pflag.FlagSet) {
	f.StringP("slab-growth-factor", "f", "", "there are no slab classes to space by a factor `F`")
	f.StringP("slab-min-size", "n", "", "there is no smallest slab `SIZE`")
	f.BoolP("enable-largepages", "L", false, "huge pages are asked for anyway")
	f.StringP("napi-ids", "N", "", "connections are not tied to `N` receive queues")
}

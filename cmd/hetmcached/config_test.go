package main

import (
	"bytes"
	"fmt"
	"os/exec"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func parse(t *testing.T, line string) *config {
	t.Helper()
	c, err := parseConfig(strings.Fields(line))
	must(t, err)
	return c
}

func TestDefaults(t *testing.T) {
	c := parse(t, "")
	got := fmt.Sprintf("%v %d %d %s %s %s", c.endpoints, c.cache.Memory, c.cache.MaxValue, c.device, c.cache.Dispatch.Mode, c.metricsAddr)
	if want := "[{127.0.0.1 11211 {false 0 auto}}] 67108864 1048576 emulated adaptive 127.0.0.1:9150"; got != want || c.metricsChosen {
		t.Errorf("got %s", got)
	}
}

func TestTuningFlags(t *testing.T) {
	c := parse(t, `--memory-limit=0128 -I512K -t 1 -t 3 --dispatch shared --min-batch 4 --max-batch 9 --device-timeout 2s
		--conflict-policy most-commits --cpu-tm tl2 --retries 5 --round-length 3ms --granule 1KiB --log-chunk 8192 --variant basic
		--device-tm redux --device-threads 6 --bus-latency 0 --bus pcie --launch-cost 7us`)
	want := cache.Options{
		Memory: 128 << 20, MaxValue: 512 << 10,
		Dispatch: dispatch.Options{Mode: dispatch.Shared, Workers: 3, MinBatch: 4, MaxBatch: 9},
		Region: hetm.Options{
			Policy: hetm.MostCommits, Guest: hetm.TL2, Retries: 5, RoundLength: 3 * time.Millisecond,
			Granule: 1024, ChunkSize: 8192, Basic: true, DeviceTimeout: 2 * time.Second,
		},
	}
	emulator := devices.EmulatorOptions{Guest: devices.Redux, Threads: 6, Bus: devices.Bus{Launch: 7 * time.Microsecond, Bandwidth: devices.PCIe().Bandwidth}}
	if !reflect.DeepEqual(c.cache, want) || c.emulator != emulator {
		t.Errorf("got %+v and %+v", c.cache, c.emulator)
	}
}

func TestListenForms(t *testing.T) {
	c := parse(t, "-p 9 -Z -o ssl_chain_cert=f -l host,host:1,::1,[::1] -l [::1]:2,notls:127.0.0.1:3,*,:4")
	want := strings.NewReplacer("true", "{true 0 auto}", "false", "{false 0 auto}").
		Replace("[{host 9 true} {host 1 true} {::1 9 true} {::1 9 true} {::1 2 true} {127.0.0.1 3 false} { 9 true} { 4 true}]")
	if got := fmt.Sprint(c.endpoints); got != want {
		t.Errorf("got %s", got)
	}
}

func TestSASLFileFromMemcachedsVariable(t *testing.T) {
	t.Setenv(saslFileVariable, "logins")
	if c := parse(t, "-S"); c.authFile != "logins" || c.server.TextAuth {
		t.Errorf("file %q, text logins %v", c.authFile, c.server.TextAuth)
	}
}

func TestTheLargestMemoryFitsARegion(t *testing.T) {
	if got := parse(t, "-m 262143").cache.Memory; got != 254<<30 {
		t.Errorf("%d bytes", got)
	}
}

func TestBadCommandLines(t *testing.T) {
	t.Setenv(saslFileVariable, "")
	for line, want := range map[string]string{
		"-m 1":                          "from 2 to",
		"-m 64x":                        "whole number",
		"-m 99999999999999999999":       "whole number",
		"-p 70000":                      "to 65535",
		"-p 0":                          "nothing to listen on",
		"-t 0":                          "from 1 to",
		"-c 0":                          "from 1 to",
		"-I 100":                        "from 1k",
		"-I 33m":                        "half of -m",
		"-I 1500.5":                     "k, m or g",
		"-I 99999999999g":               "k, m or g",
		"-a 888":                        "octal",
		"-B text":                       `"ascii"`,
		"-l host:port":                  "bad port",
		"-l a:b:c":                      "ADDR:PORT",
		"-l notls:host":                 "-Z",
		"-S":                            "-Y FILE",
		"--auth-file=":                  "name a file",
		"-Z":                            "ssl_chain_cert",
		"-o ext_path=/f:1G":             "extstore",
		"-o modern,proxy_config=f":      "proxy",
		"-o idle_timeout":               "whole number",
		"-o nonsense":                   "unknown",
		"-Z -o ssl_verify_mode=4":       "0 to 3",
		"-Z -o ssl_min_version=ssl3":    "tlsv1.0",
		"-Z -o ssl_keyformat=ENGINE":    "PEM",
		"-Z -o ssl_session_cache=maybe": "no value",
		"-Z -o ssl_ciphers=RC4":         "no suite",
		"-Z -o ssl_chain_cert=f,ssl_verify_mode=2": "ssl_ca_cert",
		"-l mtls:host":                        "-Z",
		"-Z -o ssl_chain_cert=f -l mtls:host": "ssl_ca_cert",
		"-l proto[proxy]:host":                "proxy",
		"-Y f -l proto[binary]:host":          "add -S",
		"-m 1024k":                            "from 2 to",
		"-m 256g":                             "from 2 to",
		"--mem 64":                            "--memory-file or --memory-limit",
		"-o idle_timeout=1y":                  "7d",
		"--snapshot-max-age 600":              "unit",
		"--device gpu":                        `"opencl"`,
		"--round-length 5":                    "unit",
		"--bus-latency -1s":                   "unit",
		"--metrics-addr 9150":                 "HOST:PORT",
		"--metrics-addr off --pprof":          "--pprof",
		"--granule 100":                       "power of two",
		"--granule 128k":                      "power of two",
		"--log-chunk 1":                       "multiple of 64",
		"--min-batch 5000":                    "which is 1024",
		"--min-batch 9 --max-batch 8":         "which is 8",
		"--max-batch 65537":                   "to 65536",
		"--device-threads 257":                "to 256",
		"-m 64 11211":                         "unexpected argument",
	} {
		if _, err := parseConfig(strings.Fields(line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func allFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	for _, g := range new(config).define() {
		flags.AddFlagSet(g.flags)
	}
	return flags
}

func TestEverythingInMemcachedsHelpIsKnown(t *testing.T) {
	help, err := exec.Command(testenv.Program(t, "memcached"), "-h").Output()
	must(t, err)
	flags := regexp.MustCompile(`(?m)^-(\w),? +(?:--([\w-]+))?([=<])?`).FindAllStringSubmatch(string(help), -1)
	options := regexp.MustCompile(`(?m)^ +- (\w+):`).FindAllStringSubmatch(string(help), -1)
	if len(flags) < 30 || len(options) < 20 {
		t.Fatalf("found only %d flags and %d options", len(flags), len(options))
	}
	for _, m := range flags {
		f := allFlags().ShorthandLookup(m[1])
		if f == nil || m[2] != "" && f.Name != strings.ReplaceAll(m[2], "_", "-") || m[3] != "" && f.NoOptDefVal != "" {
			t.Errorf("%s is here %+v", m[0], f)
		}
	}
	for _, m := range options {
		if err := new(config).applyOption(m[1], ""); err != nil && strings.Contains(err.Error(), "unknown") {
			t.Errorf("-o %s: %v", m[1], err)
		}
	}
}

func TestReferenceMatchesTheCode(t *testing.T) {
	var rows []string
	row := func(syntax string, s status, help string) {
		rows = append(rows, fmt.Sprintf("| `%s` | %s | %s |", syntax, s, help))
	}
	for _, g := range new(config).define() {
		g.flags.VisitAll(func(f *pflag.Flag) {
			syntax, help := describe(f)
			row(syntax, g.status, help)
		})
	}
	for _, o := range supportedOptions {
		row(o.syntax(), supported, o.help)
	}
	for _, o := range refusedOptions {
		row(o.name, refused, o.reason)
	}
	rows = append(rows, "| `"+strings.Join(ignoredOptions, "`, `")+"` | ignored | they tune machinery that only memcached has |")

	documented := regexp.MustCompile(`(?m)^\|.*\| (supported|ignored|refused) \|.*`).FindAllString(e2e.Read(t, "../../docs/flags.md"), -1)
	for _, r := range rows {
		if !slices.Contains(documented, r) {
			t.Errorf("docs/flags.md lacks:\n%s", r)
		}
	}
	for _, r := range documented {
		if !slices.Contains(rows, r) {
			t.Errorf("the code has nothing for:\n%s", r)
		}
	}
}

func TestHelpFitsItsWidth(t *testing.T) {
	var help bytes.Buffer
	printUsage(&help)
	for line := range strings.Lines(help.String()) {
		if len(line) > usageWidth+1 || strings.Contains(line, "`") {
			t.Errorf("%q", line)
		}
	}
}

func FuzzCommandLine(f *testing.F) {
	f.Add("-m64 -vv -I 2m -l notls:[::1]:5,* -Z -o ssl_chain_cert=f,ssl_verify_mode=2,modern")
	f.Add("-s f -a 0660 --bus pcie --bus-bandwidth 12GiB --round-length 1ms")
	f.Add("-m 1.5g -v\n\n--max-item=2m\n>>\nlog\n2>&1")
	f.Fuzz(func(t *testing.T, line string) {
		c, err := parseConfig(strings.Fields(line))
		if err != nil {
			c, err = parseConfig(strings.Split(line, "\n"))
		}
		if err != nil || c.showHelp || c.showVersion || c.showModules || c.listDevices {
			return
		}
		if c.cache.Memory < 2*int64(c.cache.MaxValue) || c.cache.MaxValue < 1024 || (c.socket == "") == (len(c.endpoints) == 0) {
			t.Fatalf("accepted %+v", c)
		}
		if n, err := parseSize(formatSize(c.emulator.Bus.Bandwidth)); err != nil || n != c.emulator.Bus.Bandwidth {
			t.Fatalf("%d was printed and read back as %d, %v", c.emulator.Bus.Bandwidth, n, err)
		}
		c.settings()
	})
}

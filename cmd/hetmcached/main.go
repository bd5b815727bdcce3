package main

import (
	"fmt"
	"io"
	"os"
	"runtime/debug"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/internal/process"
	"github.com/hetmcached/hetmcached/internal/version"
)

const (
	exitFailure = 1
	exitUsage   = 64 // EX_USAGE, as memcached answers a bad flag
)

func main() { os.Exit(run(os.Args[1:])) }

func run(args []string) int {
	c, err := parseConfig(args)
	if err != nil {
		fmt.Fprintf(os.Stderr, "hetmcached: %v\nSee hetmcached --help.\n", err)
		return exitUsage
	}
	status := 0
	switch {
	case c.showHelp:
		printUsage(os.Stdout)
	case c.showVersion:
		fmt.Println("hetmcached", version.String())
	case c.showModules:
		printModules(os.Stdout)
	case c.listDevices:
		printDevices(os.Stdout)
	case c.checkDevice:
		if c.runDeviceCheck(os.Stdout) != nil {
			return exitFailure // the report ends with the cause
		}
	case c.daemon && !process.Detached():
		if status, err = process.Detach(); err != nil {
			fmt.Fprintln(os.Stderr, "hetmcached: -d:", err)
			return exitFailure
		}
	default:
		n := newNode(c)
		if err := n.run(); err != nil {
			n.log.Error("exiting", zap.Error(err))
			return exitFailure
		}
	}
	return status
}

func printModules(w io.Writer) {
	fmt.Fprintf(w, "hetmcached %s includes the Go standard library and these modules, each under its own licence:\n", version.String())
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range info.Deps {
			fmt.Fprintf(w, "  %s %s\n", module.Path, module.Version)
		}
	}
}

func printDevices(w io.Writer) {
	fmt.Fprintln(w, "--device emulated   a discrete device, emulated on the CPU's cores")
	fmt.Fprintln(w, "--device none       the CPU alone")
	names, err := devices.ListOpenCL()
	if err != nil {
		fmt.Fprintln(w, "--device opencl     not available:", err)
	}
	for i, name := range names {
		fmt.Fprintf(w, "--device opencl --opencl-device %d   %s\n", i, name)
	}
}

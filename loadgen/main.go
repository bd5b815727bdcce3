package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/internal/version"
)

// command is a subcommand. One without a summary is left out of the help.
type command struct {
	name, summary string
	run           func(ctx context.Context, args []string, stdout, stderr io.Writer) error
}

var commands = []command{
	{"run", "drive a synthetic workload and report throughput and latency", runCommand},
	{"replay", "play a trace, filling on a miss, and report the hit ratio", replayCommand},
	{"trace", "write a synthetic workload as a trace", traceCommand},
	{"compare", "start hetmcached, memcached and a null responder, and compare them", compareCommand},
	{"paper", "repeat the HeTM paper's experiments in this process, and plot them", paperCommand},
	{"plan", "predict memory, evictions and aborts, and advise a server command line", planCommand},
	{"null", "", nullCommand},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for the results so far; a second one kills.
	context.AfterFunc(ctx, stop)
	os.Exit(execute(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// execute returns the exit status: 1 for a failure, 2 for a bad command line.
func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) == 0 {
		printCommands(stderr)
		return 2
	}
	if args[0] == "help" && len(args) > 1 {
		args = []string{args[1], "--help"}
	}
	if args[0] == "help" || args[0] == "-h" || args[0] == "--help" {
		printCommands(stdout)
		return 0
	}
	if args[0] == "--version" || args[0] == "-V" || args[0] == "version" {
		fmt.Fprintln(stdout, "loadgen", version.String())
		return 0
	}
	for _, c := range commands {
		if c.name != args[0] {
			continue
		}
		err := c.run(ctx, args[1:], stdout, stderr)
		if err == nil || errors.Is(err, pflag.ErrHelp) {
			return 0
		}
		fmt.Fprintf(stderr, "loadgen %s: %v\n", c.name, err)
		if errors.As(err, new(usageError)) {
			fmt.Fprintf(stderr, "See loadgen %s --help.\n", c.name)
			return 2
		}
		return 1
	}
	fmt.Fprintf(stderr, "loadgen: unknown command %q\n\n", args[0])
	printCommands(stderr)
	return 2
}

func printCommands(w io.Writer) {
	fmt.Fprint(w, "Usage: loadgen COMMAND [flags]\n\nCommands:\n")
	for _, c := range commands {
		if c.summary != "" {
			fmt.Fprintf(w, "  %-9s %s\n", c.name, c.summary)
		}
	}
	fmt.Fprint(w, "\nloadgen COMMAND --help lists a command's flags, and loadgen --version names the build.\n")
}

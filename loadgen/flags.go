package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

// usageError is a mistake on the command line.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// newFlagSet returns a command's flags; --help prints the synopsis and them.
func newFlagSet(synopsis string, stdout io.Writer) *pflag.FlagSet {
	flags := pflag.NewFlagSet("loadgen", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.SetOutput(io.Discard)
	flags.Usage = func() { fmt.Fprintf(stdout, "Usage: loadgen %s\n\nFlags:\n%s", synopsis, flags.FlagUsages()) }
	return flags
}

// parseFlags parses args and insists on exactly the named operands.
func parseFlags(flags *pflag.FlagSet, args []string, operands ...string) error {
	switch err := flags.Parse(args); {
	case err != nil:
		return usageError{err}
	case flags.NArg() < len(operands):
		return usageError{fmt.Errorf("%s is missing", operands[flags.NArg()])}
	case flags.NArg() > len(operands):
		return usageError{fmt.Errorf("unexpected argument %q", flags.Arg(len(operands)))}
	}
	return nil
}

func addServerFlags(flags *pflag.FlagSet, servers *[]string, timeout *time.Duration) {
	flags.StringSliceVarP(servers, "servers", "s", []string{"127.0.0.1:11211"}, "servers to spread the keys over, as HOST:PORT or a socket path")
	flags.DurationVar(timeout, "timeout", wire.DefaultTimeout, "how long a server may stay silent")
}

func checkServerFlags(servers []string, timeout time.Duration) error {
	if len(servers) == 0 {
		return usageError{errors.New("--servers is empty: give HOST:PORT or a socket path")}
	}
	for _, addr := range servers {
		if _, _, err := net.SplitHostPort(addr); err != nil && !strings.Contains(addr, "/") {
			return usageError{fmt.Errorf("--servers %q: give HOST:PORT, or a socket path that has a slash", addr)}
		}
	}
	if timeout <= 0 {
		return usageError{fmt.Errorf("--timeout %v: give a positive time, such as 10s", timeout)}
	}
	return nil
}

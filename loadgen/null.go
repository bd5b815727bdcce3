package main

import (
	"context"
	"fmt"
	"io"
	"net"

	"github.com/hetmcached/hetmcached/loadgen/internal/null"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// nullCommand lets compare run the null responder as a process of its own.
func nullCommand(ctx context.Context, args []string, stdout, _ io.Writer) error {
	flags := newFlagSet("null [flags]", stdout)
	host := flags.StringP("listen", "l", "127.0.0.1", "address to listen on")
	port := flags.StringP("port", "p", "11211", "TCP port")
	valueSize := flags.Int("value-size", 32, "bytes in the value that answers each get")
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	if *valueSize < 0 || *valueSize > workload.MaxValueSize {
		return usageError{fmt.Errorf("--value-size %d: give 0 to %d bytes", *valueSize, workload.MaxValueSize)}
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(*host, *port))
	if err != nil {
		return err
	}
	return null.Serve(ctx, listener, *valueSize)
}

package main

import (
	"bufio"
	"context"
	"fmt"
	"io"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func traceCommand(ctx context.Context, args []string, stdout, _ io.Writer) error {
	flags := newFlagSet("trace [flags] > FILE", stdout)
	workloadFlags := workload.AddFlags(flags)
	rows := flags.Int64P("requests", "n", 1_000_000, "rows to write")
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	spec, err := workloadFlags.Spec()
	if err == nil && (*rows < 1 || spec.Multiget > 1) {
		err = fmt.Errorf("--requests %d and --multiget %d: a trace has at least one row, and one key in each", *rows, spec.Multiget)
	}
	if err != nil {
		return usageError{err}
	}
	source, err := workload.NewSource(spec)
	if err != nil {
		return err
	}
	out, stream := bufio.NewWriter(stdout), source.Stream(0)
	_, err = fmt.Fprintln(out, "operation,size,ttl,key")
	for ; *rows > 0 && err == nil && ctx.Err() == nil; *rows-- {
		isGet, id := stream.NextIsGet(), stream.NextKey()
		operation := map[bool]string{true: "get", false: "set"}[isGet]
		_, err = fmt.Fprintf(out, "%s,%d,%d,%s\n", operation, stream.NextValueSize(id), stream.NextTTL(), source.AppendKey(nil, id))
	}
	return out.Flush() // a bufio.Writer keeps its first error
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/compare"
)

func compareCommand(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	var o compare.Options
	list := func(names []string) string { return strings.Join(names, ", ") }
	flags := newFlagSet(fmt.Sprintf("compare [flags]\n\nSpeed workloads:  %s\nMemory workloads: %s\nServers:          %s",
		list(compare.WorkloadNames(compare.Speed)), list(compare.WorkloadNames(compare.Memory)), list(compare.ServerNames())), stdout)
	flags.StringVar((*string)(&o.Suite), "suite", string(compare.Speed), "speed, memory or all")
	flags.StringSliceVar(&o.Workloads, "workloads", nil, "run only these workloads")
	flags.StringSliceVar(&o.Servers, "servers", nil, "run only these servers")
	flags.IntVar(&o.Reps, "reps", 5, "repetitions of each speed workload")
	flags.DurationVarP(&o.Duration, "duration", "d", time.Second, "length of each repetition")
	flags.Float64Var(&o.Scale, "scale", 1, "multiply the speed suite's keys and memory")
	flags.IntVar(&o.Threads, "threads", 1, "the servers' -t")
	flags.BoolVar(&o.Unpinned, "unpinned", false, "let the servers use every CPU")
	flags.StringVar(&o.Device, "device", "emulated", "hetmcached's --device")
	extra := flags.String("hetmcached-args", "", "more arguments for hetmcached, separated by spaces")
	flags.StringVar(&o.HetmcachedPath, "hetmcached", "", "the hetmcached program (default: next to loadgen, on PATH, or built from the checkout)")
	flags.StringVar(&o.MemcachedPath, "memcached", "memcached", "the memcached program")
	htmlPath := flags.String("html", "loadgen-report.html", "file for the HTML report; empty writes none")
	asJSON := flags.Bool("json", false, "print the results as JSON")
	quiet := flags.BoolP("quiet", "q", false, "show no progress")
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	if len(o.Workloads) > 0 && !flags.Changed("suite") {
		o.Suite = compare.All
	}
	if err := o.Validate(); err != nil {
		return usageError{err}
	}
	// Better to learn of a mistyped folder now than after the last run.
	if _, err := os.Stat(filepath.Dir(*htmlPath)); err != nil {
		return usageError{fmt.Errorf("--html %s: %w", *htmlPath, err)}
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if *quiet {
		stderr = io.Discard
	}
	o.NullCommand, o.HetmcachedArgs, o.Log = []string{self, "null"}, strings.Fields(*extra), stderr

	results, runErr := compare.Run(ctx, o)
	if results.Empty() {
		return runErr
	}
	page := results.Page()
	if *asJSON {
		err = writeJSON(stdout, results)
	} else {
		err = page.WriteText(stdout)
	}
	if *htmlPath != "" {
		fmt.Fprintf(stderr, "\nwriting %s\n", *htmlPath)
		err = errors.Join(err, page.WriteFile(*htmlPath))
	}
	return errors.Join(runErr, err)
}

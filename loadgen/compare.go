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

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/compare"
)

func compareCommand(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	var o compare.Options
	synopsis := "compare [flags]\n\nWorkloads, by suite:\n"
	for _, suite := range compare.Suites {
		synopsis += fmt.Sprintf("  %-7s %s\n", suite, strings.Join(compare.WorkloadNames(suite), ", "))
	}
	flags := newFlagSet(synopsis+"Servers: "+strings.Join(compare.ServerNames(), ", "), stdout)
	flags.StringVar((*string)(&o.Suite), "suite", string(compare.Speed), "speed, tail, memory, stalls or all")
	flags.StringSliceVar(&o.Workloads, "workloads", nil, "run these workloads, in place of a suite")
	flags.StringSliceVar(&o.Servers, "servers", nil, "run only these servers")
	flags.StringArrayVar(&o.Traces, "trace", nil, "measure the miss ratio on `FILE,MIB,BYTES`: a trace, the servers' -m and the value size; may be repeated")
	flags.IntVar(&o.Starts, "starts", 1, "start the servers of a speed workload so many times, each for --reps runs")
	flags.IntVar(&o.Reps, "reps", 5, "repetitions of each speed workload; a verdict needs 5")
	flags.DurationVarP(&o.Duration, "duration", "d", time.Second, "length of each repetition")
	flags.Float64Var(&o.Scale, "scale", 1, "multiply the keys and memory of the speed and stalls suites")
	flags.IntVar(&o.Threads, "threads", 1, "the servers' -t")
	flags.BoolVar(&o.Unpinned, "unpinned", false, "let the servers use every CPU")
	flags.StringVar(&o.Device, "device", "emulated", "hetmcached's --device")
	extra := flags.String("hetmcached-args", "", "more arguments for hetmcached, separated by spaces")
	flags.StringVar(&o.HetmcachedPath, "hetmcached", "", "the hetmcached program (default: next to loadgen, on PATH, or built from the checkout)")
	flags.StringVar(&o.MemcachedPath, "memcached", "memcached", "the memcached program")
	flags.StringVar(&o.BaselinePath, "baseline", "", "an earlier hetmcached program to run beside the others")
	baselineExtra := flags.String("baseline-args", "", "more arguments for the baseline, separated by spaces")
	htmlPath := flags.String("html", "loadgen-report.html", "file for the HTML report; empty writes none")
	chartPath := flags.String("chart", "", "file for the chart of speed against memcached, as SVG")
	output := addReportFlags(flags)
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	if err := o.Validate(); err != nil {
		return usageError{err}
	}
	// Better to learn of a mistyped folder now than after the last run.
	for flag, path := range map[string]string{"--html": *htmlPath, "--chart": *chartPath} {
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return usageError{fmt.Errorf("%s %s: %w", flag, path, err)}
		}
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	o.NullCommand, o.Log = []string{self, "null"}, output.progress(stderr)
	o.HetmcachedArgs, o.BaselineArgs = strings.Fields(*extra), strings.Fields(*baselineExtra)

	results, runErr := compare.Run(ctx, o)
	if results.Empty() {
		return runErr
	}
	err = writeReport(stdout, output, results)
	if *htmlPath != "" {
		fmt.Fprintf(o.Log, "\nwriting %s\n", *htmlPath)
		err = errors.Join(err, results.Page().WriteFile(*htmlPath))
	}
	if bars, ok := results.Chart(); ok && *chartPath != "" {
		err = errors.Join(err, chart.WriteFile(*chartPath, bars))
	} else if *chartPath != "" {
		err = errors.Join(err, errors.New("--chart needs a workload of the speed suite, on memcached and another server"))
	}
	return errors.Join(runErr, err)
}

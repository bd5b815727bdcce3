package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// runOutput is the JSON form of a run.
type runOutput struct {
	driver.Result
	Config driver.Config `json:"config"`
}

func runCommand(ctx context.Context, args []string, stdout, stderr io.Writer) (err error) {
	var c driver.Config
	flags := newFlagSet("run [flags]", stdout)
	servers := addServerFlags(flags)
	flags.StringVar((*string)(&c.Driver), "driver", string(driver.Fast), "client to use: fast or gomemcache")
	flags.IntVarP(&c.Connections, "connections", "c", 16, "connections to each server")
	flags.IntVar(&c.Depth, "depth", 1, "requests that a connection sends before it reads their replies")
	flags.Float64Var(&c.Rate, "rate", 0, "requests per second in all; 0 sends as fast as replies come")
	flags.DurationVar(&c.Warmup, "warmup", time.Second, "load before measuring starts")
	flags.DurationVarP(&c.Duration, "duration", "d", 10*time.Second, "time to measure")
	flags.Int64VarP(&c.Requests, "requests", "n", 0, "stop after so many requests in all, with no warm-up or time limit unless given")
	flags.IntVar(&c.Reconnect, "reconnect", 0, "make each connection anew after so many requests")
	flags.BoolVar(&c.Transactions, "multi", false, "send each --depth requests as one multi transaction, in the meta protocol")
	histogram := flags.String("histogram", "", "`file` for the latencies in µs, in HdrHistogram's percentile format")
	workloadFlags := workload.AddFlags(flags)
	noPrefill := flags.Bool("no-prefill", false, "do not set every key first")
	output := addReportFlags(flags)
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	if c.Transactions && !flags.Changed("protocol") {
		servers.protocol = string(wire.Meta)
	}
	if c.Requests > 0 && !flags.Changed("warmup") {
		c.Warmup = 0
	}
	if c.Requests > 0 && !flags.Changed("duration") {
		c.Duration = 365 * 24 * time.Hour
	}
	c.Servers, c.Timeout = servers.servers, servers.timeout
	if c.Workload, err = workloadFlags.Spec(); err == nil {
		c.Access, err = servers.access()
	}
	if err == nil {
		err = c.Validate()
	}
	if err != nil {
		return usageError{err}
	}
	if *histogram != "" {
		file, createErr := os.Create(*histogram)
		if createErr != nil {
			return usageError{fmt.Errorf("--histogram: %w", createErr)}
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		c.Histogram = file
	}

	result, err := fillAndRun(ctx, c, !*noPrefill, output.progress(stderr))
	if ctx.Err() != nil && err != nil {
		result, err = driver.Result{Interrupted: true}, nil
	}
	if err != nil {
		return err
	}
	if output.json {
		err = writeJSON(stdout, runOutput{result, c})
	} else {
		_, err = fmt.Fprint(stdout, resultTable(result, []string{"workload", c.Workload.String()}, []string{"load", describeLoad(c)}))
	}
	return errors.Join(err, result.Err())
}

func fillAndRun(ctx context.Context, c driver.Config, prefill bool, progress io.Writer) (driver.Result, error) {
	if prefill {
		fmt.Fprintf(progress, "setting %d keys\n", c.Workload.Keys)
		counts, err := driver.Fill(ctx, c)
		if err := errors.Join(err, counts.Err()); err != nil {
			return driver.Result{}, fmt.Errorf("prefill: %w", err)
		}
	}
	c.Progress = func(elapsed time.Duration, second driver.Counts) {
		phase := ""
		if elapsed <= c.Warmup {
			phase = "  (warm-up)"
		}
		fmt.Fprintf(progress, "%6v  %6s keys/s  %5.1f%% hits  %d errors%s\n",
			elapsed, chart.Compact(float64(second.Keys)), 100*second.HitRatio(), second.Errors, phase)
	}
	return driver.Run(ctx, c)
}

func describeLoad(c driver.Config) string {
	pace := "closed loop"
	if c.Rate > 0 {
		pace = chart.Compact(c.Rate) + " requests/s offered"
	}
	if c.Transactions {
		pace += ", in transactions"
	}
	return fmt.Sprintf("%s: %d connections × depth %d, %s, %s driver, %s protocol", strings.Join(c.Servers, ", "), c.Connections, c.Depth, pace, c.Driver, c.Protocol)
}
